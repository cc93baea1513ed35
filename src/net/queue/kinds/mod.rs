//! The list of disciplines. A new one is a file here, with a `Params` that implements
//! [`Parameters`], and a line in the list. Help, key suggestions and the tests follow from it.

use super::{Backlog, Discipline, Parameters, Setting};
use crate::net::keys::{Read, Section};
use crate::net::wire::Segment;

pub struct Entry {
    pub name: &'static str,
    pub help: &'static str,
    pub default_limit: usize,
    pub(super) read: fn(&mut Section<'_>, Setting) -> Read<Kind>,
}

impl Entry {
    pub fn named(name: &str) -> &'static Self {
        KINDS.iter().find(|entry| entry.name == name).expect("a kind in the list")
    }

    /// The keys that only some kinds have.
    pub fn keys(&self) -> Vec<&'static str> {
        let limit = Backlog { packets: self.default_limit, bytes: self.default_limit * 1500 };
        Section::defaults(|keys| (self.read)(keys, Setting { limit, mtu: 1500 })).1
    }

    pub fn has_keys_in(&self, queue: &toml::Table) -> bool {
        self.keys().iter().any(|key| queue.contains_key(*key))
    }
}

macro_rules! kinds {
    ($($name:ident => $variant:ident,)*) => {
        $(mod $name;)*

        pub const KINDS: &[Entry] = &[$(Entry {
            name: stringify!($name),
            help: $name::Params::HELP,
            default_limit: $name::Params::DEFAULT_LIMIT,
            read: |keys, setting| $name::Params::read(keys, setting).map(Kind::$variant),
        },)*];

        #[derive(Clone, Debug, PartialEq)]
        pub enum Kind {
            $($variant($name::Params),)*
        }

        impl Kind {
            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => stringify!($name),)*
                }
            }

            pub(super) fn build(&self, mtu: usize, seed: u64) -> Box<dyn Discipline> {
                match self {
                    $(Self::$variant(params) => params.build(mtu, seed),)*
                }
            }

            pub(super) fn discard_at(&self, segment: &Segment) -> Option<usize> {
                match self {
                    $(Self::$variant(params) => params.discard_at(segment),)*
                }
            }
        }
    };
}

kinds! {
    fifo => Fifo,
    decbit => Decbit,
    selective => Selective,
    steer => Steer,
    red => Red,
    codel => Codel,
    pie => Pie,
    fq_codel => FqCodel,
    dualpi2 => Dualpi2,
}
