//! What an author's function takes and returns.

use syn::visit_mut::{self, VisitMut};
use syn::{Error, FnArg, GenericParam, Lifetime, Result, ReturnType, Signature, Type, parse_quote};

/// The types in `fn(first, &mut State, &mut Key, &Settings) -> Returned`, spelt so that they can be used outside the
/// function.
pub struct Parts {
    pub first: Option<Type>,
    pub state: Option<Type>,
    /// Set only if `state` is.
    pub key: Option<Type>,
    pub settings: Option<Type>,
    pub returned: Option<Type>,
}

impl Parts {
    /// `owner` is what `Self` means, and `expected` is the error for arguments of any other form.
    pub fn of(signature: &Signature, owner: Option<&Type>, expected: &str) -> Result<Self> {
        let generic = signature.generics.params.iter().any(|param| !matches!(param, GenericParam::Lifetime(_)));
        if generic || signature.asyncness.is_some() || signature.unsafety.is_some() {
            return Err(Error::new_spanned(
                signature,
                "expected a plain function, found a generic, async or unsafe one",
            ));
        }
        let mut signature = signature.clone();
        Detach { owner }.visit_signature_mut(&mut signature);

        let returned = match signature.output {
            ReturnType::Type(_, returned) => Some(*returned),
            ReturnType::Default => None,
        };
        let mut parts = Self { first: None, state: None, key: None, settings: None, returned };
        for argument in &signature.inputs {
            let FnArg::Typed(argument) = argument else { continue };
            let (slot, ty) = match ungroup(&argument.ty) {
                _ if parts.settings.is_some() => return Err(Error::new_spanned(argument, expected)),
                Type::Reference(to) if to.mutability.is_none() => (&mut parts.settings, &*to.elem),
                Type::Reference(to) if parts.state.is_some() => (&mut parts.key, &*to.elem),
                _ if parts.state.is_some() => return Err(Error::new_spanned(argument, expected)),
                Type::Reference(to) => (&mut parts.state, &*to.elem),
                ty => (&mut parts.first, ty),
            };
            if slot.replace(ty.clone()).is_some() {
                return Err(Error::new_spanned(argument, expected));
            }
        }
        Ok(parts)
    }
}

/// A type that came through a `macro_rules!` is wrapped in an invisible group.
pub fn ungroup(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => ungroup(&group.elem),
        ty => ty,
    }
}

/// Replaces the names that mean something only inside the function: its lifetimes, and `Self`.
struct Detach<'a> {
    owner: Option<&'a Type>,
}

impl VisitMut for Detach<'_> {
    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        if lifetime.ident != "static" {
            *lifetime = parse_quote!('_);
        }
    }

    fn visit_type_mut(&mut self, ty: &mut Type) {
        match (&*ty, self.owner) {
            (Type::Path(path), Some(owner)) if path.path.is_ident("Self") => *ty = owner.clone(),
            _ => visit_mut::visit_type_mut(self, ty),
        }
    }
}
