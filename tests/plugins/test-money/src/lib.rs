//! Sums `price` exactly, from a least price on.

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Decimal, Row, aggregate};

#[derive(Row)]
struct Sale {
    price: Option<Decimal<2>>,
}

#[derive(Deserialize)]
struct Settings {
    least: Decimal<2>,
}

#[derive(Default, Serialize, Deserialize, Row)]
struct Revenue {
    revenue: Decimal<2>,
}

#[aggregate]
impl Revenue {
    fn add(&mut self, sale: Sale, settings: &Settings) {
        self.revenue += sale.price.filter(|price| *price >= settings.least).unwrap_or_default();
    }

    fn merge(&mut self, other: Self) {
        self.revenue += other.revenue;
    }

    fn finish(self) -> Self {
        self
    }
}
