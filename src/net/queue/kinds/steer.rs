//! `selective`, in a port that also steers TCP by its window. That part is `crate::net::steer`.

use super::selective::{self, Selective};
use crate::net::keys::{Read, Section};
use crate::net::queue::{Discipline, Parameters, Setting};

/// It has no keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params;

impl Parameters for Params {
    const HELP: &str = "Holds TCP to its share by lowering its window; selective for the rest";
    const DEFAULT_LIMIT: usize = selective::Params::DEFAULT_LIMIT;

    fn read(_: &mut Section<'_>, _: Setting) -> Read<Self> {
        Ok(Self)
    }

    fn build(&self, mtu: usize, seed: u64) -> Box<dyn Discipline> {
        Box::new(Selective::new(mtu, seed))
    }
}
