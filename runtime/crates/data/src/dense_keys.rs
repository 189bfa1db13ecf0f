//! Numbers the keys of a batch's rows without hashing them, where the key's columns allow few combinations.

use arrow_buffer::NullBuffer;

use crate::Column;

/// A table with an item for each number must cost less to clear than the rows would cost to hash.
const MAX_NUMBERS_PER_ROW: usize = 8;

/// Two rows have the same number exactly if they have the same key. Each column is one digit of the number.
pub struct DenseKeys {
    pub number_of_row: Vec<u32>,
    /// Every number is below this.
    pub count: usize,
}

impl DenseKeys {
    /// Numbers the rows by `columns` and `integers` together. Returns `None` unless each column holds the codes of a
    /// dictionary or integers, and the integers lie close together.
    pub fn of(columns: &[&Column], integers: &[i64]) -> Option<Self> {
        if !columns.iter().all(|column| matches!(column, Column::Integers(_) | Column::Dictionary(_))) {
            return None;
        }
        let mut keys = Self { number_of_row: vec![0; integers.len()], count: 1 };
        for column in columns {
            match column {
                Column::Dictionary(dictionary) => {
                    let codes = dictionary.codes().values().iter().copied();
                    keys.add_digit(codes, dictionary.code_count(), column.nulls())?;
                }
                _ => keys.add_integers(column.integers()?, column.nulls())?,
            }
        }
        keys.add_integers(integers, None)?;
        Some(keys)
    }

    fn add_integers(&mut self, integers: &[i64], nulls: Option<&NullBuffer>) -> Option<()> {
        let mut lowest = *integers.first()?;
        let mut highest = lowest;
        for integer in integers {
            lowest = lowest.min(*integer);
            highest = highest.max(*integer);
        }
        let base = usize::try_from(highest.abs_diff(lowest)).ok()?.checked_add(1)?;
        self.add_digit(integers.iter().map(|integer| integer.wrapping_sub(lowest) as u32), base, nulls)
    }

    /// Puts a digit that is below `base` in front of each row's number. A null gets the digit `base` itself.
    fn add_digit(&mut self, digits: impl Iterator<Item = u32>, base: usize, nulls: Option<&NullBuffer>) -> Option<()> {
        let max_count = (MAX_NUMBERS_PER_ROW * self.number_of_row.len()).min(u32::MAX as usize);
        let place = self.count as u32;
        let digit_count = base.checked_add(usize::from(nulls.is_some()))?;
        self.count = self.count.checked_mul(digit_count).filter(|count| *count <= max_count)?;
        for (number, digit) in self.number_of_row.iter_mut().zip(digits) {
            *number += digit * place;
        }
        if let Some(nulls) = nulls {
            for row in (!nulls.inner()).set_indices() {
                self.number_of_row[row] = self.number_of_row[row] % place + base as u32 * place;
            }
        }
        Some(())
    }
}
