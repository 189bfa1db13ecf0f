//! Gives the mean of each row's price and the prices of its key's preceding rows.
#![forbid(unsafe_code)]

use std::collections::VecDeque;

use serde::Deserialize;
use streamhost_sdk::{Row, rule};

#[derive(Row)]
struct Sale {
    price: i64,
}

#[derive(Row)]
struct Mean {
    mean_price: f64,
}

#[derive(Deserialize)]
struct Settings {
    /// How many earlier rows count, at most.
    preceding: usize,
}

/// `prices` is newest first.
#[rule]
fn moving_mean(sale: Sale, prices: &mut VecDeque<i64>, settings: &Settings) -> Mean {
    prices.truncate(settings.preceding);
    prices.push_front(sale.price);
    let total: i128 = prices.iter().copied().map(i128::from).sum();
    Mean { mean_price: total as f64 / prices.len() as f64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn means(preceding: usize, prices: &[i64]) -> Vec<f64> {
        let mut state = VecDeque::new();
        let settings = Settings { preceding };
        prices.iter().map(|&price| moving_mean(Sale { price }, &mut state, &settings).mean_price).collect()
    }

    #[test]
    fn the_first_rows_average_the_prices_so_far() {
        assert_eq!(means(10, &[10, 21, 2]), [10.0, 15.5, 11.0]);
    }

    #[test]
    fn older_prices_drop_out() {
        assert_eq!(means(1, &[10, 20, 40]), [10.0, 15.0, 30.0]);
        assert_eq!(means(0, &[10, 20]), [10.0, 20.0]);
    }

    #[test]
    fn the_total_does_not_overflow() {
        assert_eq!(means(1, &[i64::MAX; 2]), [i64::MAX as f64; 2]);
    }
}
