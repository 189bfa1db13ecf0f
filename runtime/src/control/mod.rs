//! How commands talk to a running pipeline: over HTTP, at an address that it leaves in its state folder.

mod access;
mod client;
mod contact;
mod server;

pub use contact::Contact;
pub use server::Server;
