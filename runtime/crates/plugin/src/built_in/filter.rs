//! A choice of rows, written as SQL or as conditions.

use arrow_buffer::BooleanBuffer;
use jiff::tz::TimeZone;
use streamhost_data::Column;
use streamhost_expr::{Budget, ColumnValues, Columns, Expr, ExprError, OverBudget, RowFailure, Syntax, bind, parse};

use super::conditions::Conditions;
use super::setting::Setting;
use crate::Mismatch;

pub struct Filter {
    test: Test,
    /// The same for any two filters that are written alike. An aggregate's state is tied to it.
    pub meaning: String,
}

enum Test {
    Sql(Expr),
    Conditions(Conditions),
}

/// Which rows a filter has passed. A row on which it failed has not.
pub struct Verdicts {
    pub passed: BooleanBuffer,
    pub failures: Vec<RowFailure>,
}

impl Filter {
    pub fn of_setting(setting: &Setting<'_>, columns: &mut Columns, zone: &TimeZone) -> Result<Self, Mismatch> {
        if setting.sql().is_some() {
            return setting.with_sql(|text| Self::of_sql(&parse(text)?, columns, zone));
        }
        let conditions = Conditions::new(setting.value, columns).map_err(|message| setting.error(message))?;
        Ok(Self { meaning: conditions.to_string(), test: Test::Conditions(conditions) })
    }

    pub fn of_sql(syntax: &Syntax, columns: &mut Columns, zone: &TimeZone) -> Result<Self, ExprError> {
        Ok(Self { test: Test::Sql(bind(syntax, columns, zone)?.into_condition()?), meaning: syntax.to_string() })
    }

    pub fn apply(&self, values: &ColumnValues, budget: &Budget) -> Result<Verdicts, OverBudget> {
        match &self.test {
            Test::Conditions(conditions) => Ok(conditions.apply(values)),
            Test::Sql(condition) => {
                let result = condition.evaluate(values.row_count(), &|index| values.get(index), budget)?;
                let Column::Booleans(booleans) = &*result.column else { unreachable!("a condition is boolean") };
                let passed =
                    result.column.nulls().map_or(booleans.values().clone(), |nulls| booleans.values() & nulls.inner());
                Ok(Verdicts { passed, failures: result.failures })
            }
        }
    }
}
