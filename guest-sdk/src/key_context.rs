//! What a rule with timers knows of its key, and may do to it.

use std::time::Duration;

use crate::Time;

/// The event time and the timer of the key in hand. A rule with `on_timer` gets one, and so does its timer's function.
///
/// A key has at most one timer. Changes take effect when the function returns, and not at all if it rejects its row.
///
/// The option `on_timer` and the argument go together:
///
/// ```
/// # use streamhost_sdk::{KeyContext, Row, rule};
/// # #[derive(Row)] struct Count { n: i64 }
/// #[rule(on_timer = fired)]
/// fn seen(row: Count, total: &mut i64, key: &mut KeyContext) -> Option<Count> {
///     *total += row.n;
///     key.set_timer_after(std::time::Duration::from_secs(60));
///     None
/// }
///
/// fn fired(total: &mut i64, key: &mut KeyContext) -> Count {
///     key.clear_state();
///     Count { n: *total }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyContext {
    cause: Cause,
    time: Time,
    timer: Option<Time>,
    is_state_cleared: bool,
}

/// Why the author's function is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    Row,
    Timeout,
    Drain,
}

impl KeyContext {
    /// The context of a row at `time`, whose key has that timer. Use it to test a rule.
    #[inline]
    pub fn for_row(time: Time, timer: Option<Time>) -> Self {
        Self { cause: Cause::Row, time, timer, is_state_cleared: false }
    }

    /// The context of a timer that fires at `time`. Use it to test a timer's function.
    #[inline]
    pub fn for_timer(time: Time) -> Self {
        Self { cause: Cause::Timeout, time, timer: None, is_state_cleared: false }
    }

    /// The context of a timer at `time` that a drain fires. Use it to test a timer's function.
    #[inline]
    pub fn for_drain(time: Time) -> Self {
        Self { cause: Cause::Drain, time, timer: None, is_state_cleared: false }
    }

    /// The row's event time, or the time of the timer that is firing.
    #[inline]
    pub fn time(&self) -> Time {
        self.time
    }

    /// The key's timer. A firing starts with none.
    #[inline]
    pub fn timer(&self) -> Option<Time> {
        self.timer
    }

    /// Sets the key's timer, or moves it.
    ///
    /// For a row, a time before the row's own counts as the row's. A firing must give a time later than its own, or
    /// it fails. In a drain this does nothing.
    #[inline]
    pub fn set_timer(&mut self, time: Time) {
        self.timer = match self.cause {
            Cause::Row => Some(time.max(self.time)),
            Cause::Timeout => Some(time),
            Cause::Drain => None,
        };
    }

    /// Sets the key's timer to `delay` after [`time`](Self::time), in whole microseconds.
    #[inline]
    pub fn set_timer_after(&mut self, delay: Duration) {
        let micros = u64::try_from(delay.as_micros()).unwrap_or(u64::MAX);
        self.set_timer(Time(self.time.0.saturating_add_unsigned(micros)));
    }

    /// Removes the key's timer, if it has one.
    #[inline]
    pub fn cancel_timer(&mut self) {
        self.timer = None;
    }

    /// Deletes the key's state when the function returns, so that the key's next row or firing gets the default
    /// state. The timer stays.
    #[inline]
    pub fn clear_state(&mut self) {
        self.is_state_cleared = true;
    }

    /// Whether [`clear_state`](Self::clear_state) has been called.
    #[inline]
    pub fn is_state_cleared(&self) -> bool {
        self.is_state_cleared
    }

    /// Whether the timer fires because the pipeline is draining, and not because event time has passed it.
    #[inline]
    pub fn is_drain(&self) -> bool {
        self.cause == Cause::Drain
    }
}

/// `on_timer` without the argument:
///
/// ```compile_fail
/// # use streamhost_sdk::{KeyContext, Row, rule};
/// # #[derive(Row)] struct Count { n: i64 }
/// #[rule(on_timer = fired)]
/// fn seen(row: Count, _: &mut i64) -> Count { row }
/// fn fired(_: &mut i64, _: &mut KeyContext) -> Option<Count> { None }
/// ```
///
/// The argument without `on_timer`:
///
/// ```compile_fail
/// # use streamhost_sdk::{KeyContext, Row, rule};
/// # #[derive(Row)] struct Count { n: i64 }
/// #[rule]
/// fn seen(row: Count, _: &mut i64, _: &mut KeyContext) -> Count { row }
/// ```
///
/// A timer's function with another type of row:
///
/// ```compile_fail
/// # use streamhost_sdk::{KeyContext, Row, rule};
/// # #[derive(Row)] struct Count { n: i64 }
/// # #[derive(Row)] struct Other { n: i64 }
/// #[rule(on_timer = fired)]
/// fn seen(row: Count, _: &mut i64, _: &mut KeyContext) -> Count { row }
/// fn fired(_: &mut i64, _: &mut KeyContext) -> Option<Other> { None }
/// ```
#[cfg(doctest)]
struct MistakesDoNotCompile;
