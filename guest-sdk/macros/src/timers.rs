//! What `on_timer` adds to a rule.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, ExprPath, Ident, Result, Signature, Type};

use crate::function::output_row;
use crate::plugin::State;

/// The timer's function, after checking that the option and the `KeyContext` argument come together.
pub fn function<'a>(rule: &Signature, state: Option<&'a State>, key: Option<&Type>) -> Result<Option<&'a ExprPath>> {
    match (state.and_then(|state| state.on_timer.as_ref()), key) {
        (Some(_), None) => Err(Error::new_spanned(
            &rule.inputs,
            "a rule with `on_timer` takes `row: In, state: &mut State, key: &mut KeyContext`, then its settings if it \
             has any; add the missing argument",
        )),
        (None, Some(key)) => Err(Error::new_spanned(
            key,
            "a rule that takes `&mut KeyContext` after its state needs a function for its timer; \
             name one with `#[rule(on_timer = function)]`",
        )),
        (on_timer, _) => Ok(on_timer),
    }
}

pub struct Rule<'a> {
    pub name: &'a Ident,
    pub on_timer: &'a ExprPath,
    pub input: &'a Type,
    pub returned: &'a Type,
    pub state: &'a Type,
    /// The last argument of both functions, if they take settings.
    pub settings_argument: Option<TokenStream>,
}

impl Rule<'_> {
    /// The methods of `raw::Plugin` for timers.
    pub fn methods(self) -> TokenStream {
        let Self { name, on_timer, input, returned, state, settings_argument } = self;
        let output = output_row(returned);
        // With this span, the compiler reports a timer's function of the wrong form at its name in the attribute.
        let fire = quote_spanned! {on_timer.span()=>
            |__state, __key, __out| __out.emit_fired::<#output>(#on_timer(__state, __key, #settings_argument))
        };
        quote! {
            fn has_timers(&self) -> bool {
                true
            }

            fn judge_timed(
                &self,
                __rows: &__sdk::raw::Batch,
                __times: &[__sdk::Time],
                __groups: &[u32],
                __keys: &__sdk::raw::Keys,
                __drain_from: __sdk::Time,
            ) -> __sdk::Result<__sdk::raw::TimedVerdicts> {
                __sdk::__private::timers::judge::<#input, #returned, #state>(
                    __rows,
                    __times,
                    __groups,
                    __keys,
                    __drain_from,
                    |__row, __state, __key, __out| __out.emit(#name(__row, __state, __key, #settings_argument)),
                    #fire,
                )
            }

            fn fire(
                &self,
                __keys: &__sdk::raw::Keys,
                __drain_from: __sdk::Time,
            ) -> __sdk::Result<__sdk::raw::TimedVerdicts> {
                __sdk::__private::timers::fire::<#output, #state>(__keys, __drain_from, #fire)
            }
        }
    }
}
