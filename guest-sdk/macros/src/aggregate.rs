//! `#[aggregate]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, ImplItem, ItemImpl, Result};

use crate::plugin::{Plugin, State};
use crate::signature::Parts;

pub fn expand(options: TokenStream, item: &ItemImpl) -> Result<TokenStream> {
    let state = &*item.self_ty;
    if item.trait_.is_some() || !item.generics.params.is_empty() {
        return Err(Error::new_spanned(state, "expected a plain `impl State`, found a generic one or that of a trait"));
    }
    let add = method(item, "add", "(&mut self, row: In)", false)?;
    let merge = method(item, "merge", "(&mut self, other: Self)", false)?;
    let finish = method(item, "finish", "(self) -> Out", true)?;
    let input = add.first.as_ref().expect("`method` checked the argument");
    let output = &finish.returned;

    let [add_settings, merge_settings, finish_settings] =
        [&add, &merge, &finish].map(|parts| parts.settings.as_ref().map(|_| quote!(&self.0)));
    let merge_two = quote!(|__state, __other| <#state>::merge(__state, __other, #merge_settings));
    let methods = quote! {
        fn add(&self, __rows: &__sdk::raw::Batch, __groups: &[u32], __count: u32) -> __sdk::Result<__sdk::raw::Partials> {
            __sdk::__private::aggregate::add::<#state, #input>(__rows, __groups, __count, |__state, __row| {
                <#state>::add(__state, __row, #add_settings)
            })
        }

        fn merge(&self, __states: &__sdk::raw::Packed, __runs: &[u32]) -> __sdk::Result<__sdk::raw::Packed> {
            __sdk::__private::aggregate::merge::<#state>(__states, __runs, #merge_two)
        }

        fn finish(&self, __states: &__sdk::raw::Packed, __runs: &[u32]) -> __sdk::Result<__sdk::raw::Batch> {
            __sdk::__private::aggregate::finish::<#state, #output>(__states, __runs, #merge_two, |__state| {
                <#state>::finish(__state, #finish_settings)
            })
        }
    };
    let state = State::new(state, options)?;
    if let Some(on_timer) = &state.on_timer {
        return Err(Error::new_spanned(on_timer, "an aggregate has no timers; `on_timer` is an option of `#[rule]`"));
    }
    let plugin = Plugin {
        kind: quote!(Aggregate),
        input,
        output: quote!(#output),
        settings: [&add, &merge, &finish].into_iter().find_map(|parts| parts.settings.as_ref()),
        state: Some(state),
        methods,
    };
    let plugin = plugin.expand();
    Ok(quote!(#item #plugin))
}

/// Finds a method that either consumes the state and returns a value, or changes it by one argument.
fn method(item: &ItemImpl, name: &str, form: &str, consumes: bool) -> Result<Parts> {
    let expected = format!("expected `fn {name}{form}`, with or without a last argument `settings: &Settings`");
    let signature = item.items.iter().find_map(|member| match member {
        ImplItem::Fn(function) if function.sig.ident == name => Some(&function.sig),
        _ => None,
    });
    let signature = signature.ok_or_else(|| Error::new_spanned(&item.self_ty, format!("{expected}; found none")))?;
    let parts = Parts::of(signature, Some(&item.self_ty), &expected)?;
    let fits = signature.receiver().is_some_and(|receiver| receiver.reference.is_none() == consumes)
        && parts.state.is_none()
        && parts.first.is_none() == consumes
        && parts.returned.is_some() == consumes;
    if fits { Ok(parts) } else { Err(Error::new_spanned(signature, expected)) }
}
