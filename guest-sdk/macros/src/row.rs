//! `#[derive(Row)]`.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::visit_mut::VisitMut;
use syn::{Data, DeriveInput, Error, Field, Fields, GenericParam, Ident, Lifetime, LitStr, Result};

pub fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let fields = match &input.data {
        Data::Struct(data) if !matches!(data.fields, Fields::Unnamed(_)) => &data.fields,
        _ => return Err(Error::new_spanned(&input.ident, "expected a struct with named fields")),
    };
    let lifetime = match input.generics.params.iter().collect::<Vec<_>>()[..] {
        [] => None,
        [GenericParam::Lifetime(parameter)] => Some(&parameter.lifetime),
        _ => return Err(Error::new_spanned(&input.generics, "expected at most one lifetime, found other parameters")),
    };

    let private = quote!(::streamhost_sdk::__private);
    let (mut names, mut columns, mut reads, mut writes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let mut readers = Vec::new();
    let mut scales = Vec::new();
    let mut borrows = Borrows(Vec::new());
    for (index, field) in fields.iter().enumerate() {
        let (ident, ty) = (field.ident.as_ref().expect("tuple structs were refused"), &field.ty);
        let name = column_name(field, ident)?;
        if names.contains(&name) {
            return Err(Error::new_spanned(ident, format!("expected one field for column `{name}`, found a second")));
        }
        borrows.visit_type_mut(&mut ty.clone());
        columns.push(quote_spanned!(ty.span()=> (#name, <#ty as #private::Cell>::TYPE)));
        scales.push(quote_spanned!(ty.span()=> <#ty as #private::Cell>::SCALE));
        let reader = format_ident!("__read_{index}");
        readers.push(quote!(let #reader = <#ty as #private::ReadCell<'__batch>>::reader(__columns[#index]);));
        reads.push(quote!(#ident: #reader(__row).ok_or(#index)?));
        writes.push(quote!(#private::write_cell(__builder, #index, &self.#ident);));
        names.push(name);
    }

    let (ident, borrows) = (&input.ident, borrows.0);
    Ok(quote! {
        #[automatically_derived]
        impl<#lifetime> ::streamhost_sdk::Row for #ident<#lifetime> {
            const COLUMNS: &'static [(&'static str, ::streamhost_sdk::raw::ColumnType)] = &[#(#columns),*];
            const SCALES: &'static [::core::option::Option<u8>] = &[#(#scales),*];

            #[inline]
            fn write_cells(&self, __builder: &mut ::streamhost_sdk::raw::Builder) {
                #(#writes)*
            }
        }

        #[automatically_derived]
        impl<'__batch: #(#borrows)+*, #lifetime> #private::ReadRow<'__batch> for #ident<#lifetime> {
            #[inline(always)]
            fn reader(
                __columns: &[::streamhost_sdk::raw::Reader<'__batch>],
            ) -> impl ::core::ops::Fn(usize) -> ::core::result::Result<Self, usize> {
                #(#readers)*
                move |__row| ::core::result::Result::Ok(Self { #(#reads),* })
            }
        }
    })
}

fn column_name(field: &Field, ident: &Ident) -> Result<String> {
    let mut name = ident.unraw().to_string();
    for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident("row")) {
        attribute.parse_nested_meta(|option| {
            if !option.path.is_ident("name") {
                return Err(option.error("expected `name = \"...\"`"));
            }
            name = option.value()?.parse::<LitStr>()?.value();
            Ok(())
        })?;
    }
    Ok(name)
}

/// The lifetimes that a batch must outlive to be read as the row. `'static` is among them in an output with a label.
struct Borrows(Vec<Lifetime>);

impl VisitMut for Borrows {
    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        if !self.0.contains(lifetime) {
            self.0.push(lifetime.clone());
        }
    }
}
