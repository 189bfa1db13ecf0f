//! Lines for the pipeline's log, or for standard error in a native test.

use std::fmt::Arguments;

#[doc(hidden)]
#[derive(Clone, Copy)]
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
}

#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub fn log(level: Level, message: Arguments) {
    crate::wasm::log(level, &message.to_string());
}

#[cfg(not(target_arch = "wasm32"))]
#[doc(hidden)]
pub fn log(level: Level, message: Arguments) {
    let level = match level {
        Level::Debug => "debug",
        Level::Info => "info",
        Level::Warn => "warn",
        Level::Error => "error",
    };
    eprintln!("{level}: {message}");
}

/// Logs a detail, with the arguments of [`format!`].
#[macro_export]
macro_rules! debug {
    ($($message:tt)+) => {
        $crate::__private::log($crate::__private::Level::Debug, ::core::format_args!($($message)+))
    };
}

/// Logs a notice, with the arguments of [`format!`].
#[macro_export]
macro_rules! info {
    ($($message:tt)+) => {
        $crate::__private::log($crate::__private::Level::Info, ::core::format_args!($($message)+))
    };
}

/// Logs a warning, with the arguments of [`format!`].
#[macro_export]
macro_rules! warn {
    ($($message:tt)+) => {
        $crate::__private::log($crate::__private::Level::Warn, ::core::format_args!($($message)+))
    };
}

/// Logs an error, with the arguments of [`format!`].
#[macro_export]
macro_rules! error {
    ($($message:tt)+) => {
        $crate::__private::log($crate::__private::Level::Error, ::core::format_args!($($message)+))
    };
}
