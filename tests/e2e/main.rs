//! Tests of the real binary, used as a person would use it. A module covers one topic.

mod aside;
mod authoring;
mod built_in;
mod check;
mod chicago;
mod faults;
mod fields;
mod files;
mod formats;
mod kills;
mod lookup;
mod machines;
mod modes;
mod monitoring;
mod plugins;
mod python;
mod sandbox;
mod sf;
mod sql_sink;
mod status;
mod support;
mod swap;
mod topic_sink;
mod topics;
mod traffic;
mod windows;
