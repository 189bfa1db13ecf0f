//! Tests of the real binary, used as a person would use it. A module covers one topic.

mod aside;
mod check;
mod fields;
mod files;
mod lookup;
mod plugins;
mod sf;
mod support;
mod topics;
mod windows;
