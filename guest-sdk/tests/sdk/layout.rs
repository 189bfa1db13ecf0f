//! Checkpoints hold these texts, so a change to one refuses the state of users who changed nothing.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU32;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use streamhost_sdk::Time;
use streamhost_sdk::raw::state_layout;

fn layout<S: DeserializeOwned>() -> String {
    state_layout::<S>().unwrap()
}

#[test]
fn follows_fields_and_not_the_name_of_the_type() {
    #[derive(Serialize, Deserialize)]
    struct Mean {
        count: i64,
        sum: i64,
    }
    #[derive(Serialize, Deserialize)]
    struct Average {
        count: i64,
        sum: i64,
    }
    #[derive(Serialize, Deserialize)]
    struct Swapped {
        sum: i64,
        count: i64,
    }
    assert_eq!(layout::<Mean>(), "{count,sum}(i64,i64)");
    assert_eq!(layout::<Average>(), layout::<Mean>());
    assert_ne!(layout::<Swapped>(), layout::<Mean>());
}

#[test]
fn sees_through_containers() {
    type State = (Option<Time>, VecDeque<(f64, bool)>, BTreeMap<String, Vec<Option<NonZeroU32>>>, [u8; 2]);
    assert_eq!(layout::<State>(), "tuple(option(i64),seq(tuple(f64,bool)),map(str,seq(option(u32))),tuple(u8,u8))");
}

#[test]
fn sees_every_variant_and_past_recursion() {
    #[derive(Serialize, Deserialize)]
    enum Tree {
        Branch(Box<Tree>, Box<Tree>),
        Many { children: Vec<Tree>, weight: f32 },
        Leaf(Result<i8, char>),
        Empty,
    }
    assert_eq!(
        layout::<(Tree, u16)>(),
        "tuple(<Branch|Many|Leaf|Empty>(tuple(^2),{children,weight}(seq(^3),f32),<Ok|Err>(i8,char),unit),u16)"
    );
}

#[test]
fn sees_past_an_optional_value_that_refuses_to_be_made() {
    #[derive(Deserialize)]
    #[serde(try_from = "u8")]
    struct Even;

    impl TryFrom<u8> for Even {
        type Error = &'static str;

        fn try_from(n: u8) -> Result<Self, Self::Error> {
            if n.is_multiple_of(2) { Ok(Even) } else { Err("odd") }
        }
    }
    assert_eq!(layout::<(Option<Even>, i32)>(), "tuple(option(u8),i32)");
    assert_eq!(layout::<(Even, i32)>(), "tuple(u8)");
}

#[test]
fn refuses_what_postcard_cannot_read() {
    let message = crate::error(state_layout::<Vec<serde_json::Value>>());
    assert!(message.starts_with("expected a state of fixed layout"), "{message}");
}
