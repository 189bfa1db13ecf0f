//! Joins a [`Plugin`] to the component's imports and exports.

mod convert;
mod timers;

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::Once;

use bindings::exports::streamhost::plugin::{decimals, guest as wit};
use bindings::streamhost::plugin::host;

use crate::log::Level;
use crate::raw::{DecimalColumns, Field, Plugin};

pub mod bindings {
    wit_bindgen::generate!({
        path: "wit",
        world: "full-plugin",
        pub_export_macro: true,
        export_macro_name: "export_plugin",
    });
}

thread_local! {
    /// The configured plugin. A static cannot be generic, hence `Any`.
    static INSTANCE: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

pub fn log(level: Level, message: &str) {
    let level = match level {
        Level::Debug => host::Level::Debug,
        Level::Info => host::Level::Info,
        Level::Warn => host::Level::Warn,
        Level::Error => host::Level::Error,
    };
    host::log(level, message);
}

/// Without this, all that the host sees of a panic is an `unreachable` instruction.
fn report_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            let text = panic.payload_as_str().unwrap_or("a panic with no message");
            match panic.location() {
                Some(at) => host::report_panic(&format!("{text} at {}:{}", at.file(), at.line())),
                None => host::report_panic(text),
            }
        }));
    });
}

pub struct Adapter<P>(PhantomData<P>);

impl<P: Plugin> Adapter<P> {
    fn call<T: Into<W>, W>(function: impl FnOnce(&P) -> crate::Result<T>) -> Result<W, String> {
        INSTANCE.with_borrow(|instance| {
            let plugin = instance.as_ref().and_then(|plugin| plugin.downcast_ref());
            let plugin = plugin.ok_or("expected a call to `configure` first, found none that succeeded")?;
            function(plugin).map(Into::into).map_err(|error| error.to_string())
        })
    }
}

impl<P: Plugin> wit::Guest for Adapter<P> {
    fn describe() -> wit::Identity {
        report_panics();
        P::describe().into()
    }

    fn configure(settings: String, input: Vec<wit::Field>) -> Result<wit::Shape, String> {
        report_panics();
        let input: Vec<Field> = convert::each(input);
        let (plugin, shape) = P::configure(&settings, &input).map_err(|error| error.to_string())?;
        INSTANCE.set(Some(Box::new(plugin)));
        Ok(shape.into())
    }

    fn transform(rows: wit::Batch) -> Result<wit::Output, String> {
        Self::call(|plugin| plugin.transform(&rows.into()))
    }

    fn add(rows: wit::Batch, groups: Vec<u32>, group_count: u32) -> Result<wit::Partials, String> {
        Self::call(|plugin| plugin.add(&rows.into(), &groups, group_count))
    }

    fn merge(states: wit::Packed, runs: Vec<u32>) -> Result<wit::Packed, String> {
        Self::call(|plugin| plugin.merge(&states.into(), &runs))
    }

    fn finish(states: wit::Packed, runs: Vec<u32>) -> Result<wit::Batch, String> {
        Self::call(|plugin| plugin.finish(&states.into(), &runs))
    }

    fn judge(rows: wit::Batch, groups: Vec<u32>, states: wit::Packed) -> Result<wit::Verdicts, String> {
        Self::call(|plugin| plugin.judge(&rows.into(), &groups, &states.into()))
    }

    fn migrate(from_version: u32, states: wit::Packed) -> Result<wit::Packed, String> {
        Self::call(|plugin| plugin.migrate(from_version, &states.into()))
    }
}

impl<P: Plugin> decimals::Guest for Adapter<P> {
    fn decimal_columns() -> decimals::Scales {
        let DecimalColumns { reads, writes } = Self::call(|plugin| Ok(plugin.decimal_columns())).unwrap_or_default();
        decimals::Scales { reads, writes }
    }
}
