//! `#[transform]` and `#[rule]`, the kinds that are one function.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{Error, FnArg, ItemFn, Result, Type, parse_quote};

use crate::plugin::{Plugin, State};
use crate::signature::{Parts, ungroup};
use crate::timers;

pub fn transform(options: TokenStream, item: &ItemFn) -> Result<TokenStream> {
    let expected = "expected `fn(row: In, settings: &Settings) -> Out`, with or without the settings";
    let Parts { first: Some(input), state: None, key: None, settings, returned: Some(returned) } =
        Parts::of(&item.sig, None, expected)?
    else {
        return Err(Error::new_spanned(&item.sig, expected));
    };
    if !options.is_empty() {
        return Err(Error::new_spanned(options, "expected no options: a transform has no state"));
    }
    let run = run_stateless(item, &input, &returned, settings.is_some());
    let methods = quote! {
        fn transform(&self, __rows: &__sdk::raw::Batch) -> __sdk::Result<__sdk::raw::Output> {
            #run
        }
    };
    let output = output_row(&returned);
    let plugin =
        Plugin { kind: quote!(Transform), input: &input, output, settings: settings.as_ref(), state: None, methods };
    Ok(assemble(item, plugin))
}

pub fn rule(options: TokenStream, item: &ItemFn) -> Result<TokenStream> {
    let expected = "expected `fn(row: In, state: &mut State, settings: &Settings) -> Out`, \
                    with or without the state and the settings, and with `key: &mut KeyContext` after the state \
                    if the rule has `on_timer`";
    let Parts { first: Some(input), state, key, settings, returned: Some(returned) } =
        Parts::of(&item.sig, None, expected)?
    else {
        return Err(Error::new_spanned(&item.sig, expected));
    };
    if state.is_none() && !options.is_empty() {
        return Err(Error::new_spanned(
            options,
            "expected no options: this rule takes no `&mut` state, which `state_version`, `migrate` and `on_timer` need",
        ));
    }
    let state = state.map(|ty| State::new(&ty, options)).transpose()?;
    let on_timer = timers::function(&item.sig, state.as_ref(), key.as_ref())?;
    let (name, output) = (&item.sig.ident, output_row(&returned));
    let settings_argument = settings.as_ref().map(|_| quote!(&self.0));
    let mut timer_methods = None;
    let body = match (&state, on_timer) {
        (Some(State { ty, .. }), Some(on_timer)) => {
            let rule =
                timers::Rule { name, on_timer, input: &input, returned: &returned, state: ty, settings_argument };
            timer_methods = Some(rule.methods());
            quote!(::core::result::Result::Err(__sdk::__private::timers::host_has_no_timers()))
        }
        (Some(State { ty, .. }), None) => quote! {
            __sdk::__private::rule::judge::<#input, #returned, #ty>(__rows, __groups, __states, |__row, __state, __out| {
                __out.emit(#name(__row, __state, #settings_argument))
            })
        },
        (None, _) => {
            let run = run_stateless(item, &input, &returned, settings.is_some());
            quote!(#run.map(|__output| __sdk::__private::rule::keep_nothing(__output, __states)))
        }
    };
    let methods = quote! {
        fn judge(
            &self,
            __rows: &__sdk::raw::Batch,
            __groups: &[u32],
            __states: &__sdk::raw::Packed,
        ) -> __sdk::Result<__sdk::raw::Verdicts> {
            #body
        }

        #timer_methods
    };
    Ok(assemble(
        item,
        Plugin { kind: quote!(Rule), input: &input, output, settings: settings.as_ref(), state, methods },
    ))
}

pub fn output_row(returned: &Type) -> TokenStream {
    quote!(<#returned as __sdk::__private::Returned>::Row)
}

fn run_stateless(item: &ItemFn, input: &Type, returned: &Type, has_settings: bool) -> TokenStream {
    let (name, output, settings) = (&item.sig.ident, output_row(returned), has_settings.then(|| quote!(&self.0)));
    quote! {
        __sdk::__private::transform::run::<#input, #output>(__rows, |__row, __out| {
            __out.emit(#name(__row, #settings));
            ::core::result::Result::Ok(())
        })
    }
}

fn assemble(item: &ItemFn, plugin: Plugin) -> TokenStream {
    let (item, plugin) = (borrow_from_row(item.clone()), plugin.expand());
    quote!(#item #plugin)
}

/// Lets `fn(call: Call, settings: &Settings) -> Clean` borrow from `call` with no lifetime written.
///
/// Rust elides an output's lifetime only if one argument has one, and a macro cannot see whether `Call` does. So the
/// other arguments become `impl Deref`, which takes the same references but shows no lifetime, and the body gets its
/// references back in its first lines. A function that names its lifetimes is left as written.
fn borrow_from_row(mut item: ItemFn) -> ItemFn {
    if item.sig.generics.lifetimes().next().is_some() {
        return item;
    }
    for (index, argument) in item.sig.inputs.iter_mut().enumerate() {
        let FnArg::Typed(argument) = argument else { continue };
        let Type::Reference(reference) = ungroup(&argument.ty).clone() else { continue };
        let (pattern, target, mutable) = (&argument.pat, &reference.elem, reference.mutability);
        let holder = format_ident!("__argument{index}");
        let deref = if mutable.is_some() { quote!(DerefMut) } else { quote!(Deref) };
        item.block.stmts.insert(0, parse_quote!(let #pattern: &#mutable #target = &#mutable *#holder;));
        *argument = parse_quote!(#mutable #holder: impl ::core::ops::#deref<Target = #target>);
    }
    item
}
