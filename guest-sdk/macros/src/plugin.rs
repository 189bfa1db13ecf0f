//! What all kinds share: the options of state, and the type that implements `raw::Plugin`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse::Parser;
use syn::{ExprPath, LitInt, Result, Type};

pub struct State {
    pub ty: Type,
    version: u32,
    migrate: Option<ExprPath>,
    pub on_timer: Option<ExprPath>,
}

impl State {
    pub fn new(ty: &Type, options: TokenStream) -> Result<Self> {
        let (mut version, mut migrate, mut on_timer) = (None, None, None);
        let parser = syn::meta::parser(|option| {
            if option.path.is_ident("state_version") && version.is_none() {
                version = Some(option.value()?.parse::<LitInt>()?.base10_parse()?);
            } else if option.path.is_ident("migrate") && migrate.is_none() {
                migrate = Some(option.value()?.parse()?);
            } else if option.path.is_ident("on_timer") && on_timer.is_none() {
                on_timer = Some(option.value()?.parse()?);
            } else {
                return Err(option.error(
                    "expected `state_version = N`, `migrate = function` or a rule's `on_timer = function`, \
                     each at most once",
                ));
            }
            Ok(())
        });
        parser.parse2(options)?;
        Ok(Self { ty: ty.clone(), version: version.unwrap_or(1), migrate, on_timer })
    }

    fn migrate_method(&self) -> TokenStream {
        let Self { ty, version, migrate, .. } = self;
        let body = match migrate {
            Some(convert) => quote!(__sdk::__private::migrate::<#ty, _>(__from, __states, #convert)),
            None => quote!(::core::result::Result::Err(__sdk::__private::no_migration(__from, #version))),
        };
        quote! {
            fn migrate(&self, __from: u32, __states: &__sdk::raw::Packed) -> __sdk::Result<__sdk::raw::Packed> {
                #body
            }
        }
    }
}

pub struct Plugin<'a> {
    /// A variant of `raw::Kind`.
    pub kind: TokenStream,
    pub input: &'a Type,
    pub output: TokenStream,
    pub settings: Option<&'a Type>,
    pub state: Option<State>,
    /// The methods of its kind. They see the SDK as `__sdk`, and the settings as `self.0`.
    pub methods: TokenStream,
}

impl Plugin<'_> {
    pub fn expand(self) -> TokenStream {
        let Self { kind, input, output, settings, state, methods } = self;
        // With no settings there is no JSON to read, and the plugin is smaller without a parser.
        let (names, parsed) = match settings {
            Some(ty) => (quote!(__sdk::raw::setting_names::<#ty>()), quote!(__sdk::raw::parse_settings(__settings)?)),
            None => (quote!(::std::vec::Vec::new()), quote!()),
        };
        let shape = match &state {
            Some(State { ty, version, .. }) => {
                quote!(__sdk::__private::stateful_shape::<#input, #output, #ty>(#version)?)
            }
            None => quote!(__sdk::__private::shape::<#input, #output>()),
        };
        let migrate = state.as_ref().map(State::migrate_method);
        quote! {
            #[doc(hidden)]
            pub struct GeneratedPlugin(#settings);

            const _: () = {
                use ::streamhost_sdk as __sdk;

                impl __sdk::raw::Plugin for GeneratedPlugin {
                    fn describe() -> __sdk::raw::Identity {
                        __sdk::raw::Identity {
                            kind: __sdk::raw::Kind::#kind,
                            name: ::core::env!("CARGO_PKG_NAME").into(),
                            version: ::core::env!("CARGO_PKG_VERSION").into(),
                            settings: #names,
                        }
                    }

                    fn configure(__settings: &str, _: &[__sdk::raw::Field]) -> __sdk::Result<(Self, __sdk::raw::Shape)> {
                        ::core::result::Result::Ok((Self(#parsed), #shape))
                    }

                    fn decimal_columns(&self) -> __sdk::raw::DecimalColumns {
                        __sdk::__private::decimal_columns::<#input, #output>()
                    }

                    #methods
                    #migrate
                }
            };

            ::streamhost_sdk::raw::export!(GeneratedPlugin);
        }
    }
}
