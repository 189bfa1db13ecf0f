//! The macros of `streamhost-sdk`. Use them through that crate.

mod aggregate;
mod function;
mod plugin;
mod row;
mod signature;
mod timers;

use proc_macro::TokenStream;
use quote::ToTokens;
use syn::parse_macro_input;

/// Makes a struct a row: each field is the column of its name, or of the one in `#[row(name = "...")]`.
///
/// A field is a `&str`, `String`, `i64`, `f64`, `bool`, `Time`, `&[u8]` or `Vec<u8>`, or an `Option` of one. A null in
/// a field that is not an `Option` rejects the row.
#[proc_macro_derive(Row, attributes(row))]
pub fn derive_row(item: TokenStream) -> TokenStream {
    row::expand(&parse_macro_input!(item)).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// Makes `fn(row: In, settings: &Settings) -> Out` the crate's plugin. The settings are optional.
///
/// It returns a row, an `Option` or `Vec` of rows, or a `Result` of these, whose `Err` rejects the input row.
#[proc_macro_attribute]
pub fn transform(options: TokenStream, item: TokenStream) -> TokenStream {
    let item = parse_macro_input!(item);
    or_error(function::transform(options.into(), &item), &item)
}

/// Makes `fn(row: In, state: &mut State, settings: &Settings) -> Out` the crate's plugin. The state and the settings
/// are optional.
///
/// It returns what a transform does, and an `Err` leaves the state as it was before that row. The options are
/// `state_version = N`, `migrate = function` and `on_timer = function`.
///
/// A rule with `on_timer` takes `key: &mut KeyContext` after its state. The timer's function is
/// `fn(state: &mut State, key: &mut KeyContext, settings: &Settings) -> Out`, with the settings only if the rule has
/// them. It returns anything that a rule may, with the same type of row.
#[proc_macro_attribute]
pub fn rule(options: TokenStream, item: TokenStream) -> TokenStream {
    let item = parse_macro_input!(item);
    or_error(function::rule(options.into(), &item), &item)
}

/// Makes a state's `impl` block the crate's plugin.
///
/// The block has `add(&mut self, row: In)`, `merge(&mut self, other: Self)` and `finish(self) -> Out`, and each may
/// take `&Settings` last. The options are `state_version = N` and `migrate = function`.
#[proc_macro_attribute]
pub fn aggregate(options: TokenStream, item: TokenStream) -> TokenStream {
    let item = parse_macro_input!(item);
    or_error(aggregate::expand(options.into(), &item), &item)
}

/// Keeps the item beside an error, so that its users do not report errors of their own.
fn or_error(expansion: syn::Result<proc_macro2::TokenStream>, item: &impl ToTokens) -> TokenStream {
    expansion.unwrap_or_else(|error| [error.into_compile_error(), item.to_token_stream()].into_iter().collect()).into()
}
