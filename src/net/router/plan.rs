//! What a network is to become.

use std::sync::Arc;

use super::routes::Routes;
use super::{Params, PortId};

/// What a router is to become. Making it builds the routes, which is too slow for a worker to do.
pub struct Plan {
    pub(super) params: Params,
    pub ids: Vec<PortId>,
    pub(super) routes: Arc<Routes>,
}

impl Plan {
    /// `ids` has the id of each of `params.ports`.
    pub fn new(mut params: Params, ids: Vec<PortId>) -> Self {
        params.ports.iter_mut().for_each(|port| port.peer = port.peer.map(|place| ids[place]));
        Self { routes: Arc::new(Routes::new(&params, &ids)), params, ids }
    }

    pub fn in_order(params: &Params) -> Self {
        Self::new(params.clone(), Vec::from_iter(0..params.ports.len()))
    }
}
