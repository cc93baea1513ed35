//! What is due next: which router or timer, and then which of that router's ports.

use super::{PortId, Schedule};
use crate::net::units::Time;

pub enum Item {
    Router(usize),
    Timer(usize),
}

pub struct Agenda {
    /// Each port's router, and its place among that router's ports.
    places: Vec<(usize, usize)>,
    /// Each router's ports, and their deadlines.
    routers: Vec<(Vec<PortId>, Schedule)>,
    /// The routers, and then the timers.
    all: Schedule,
}

impl Agenda {
    /// `routers` has the router of each port.
    pub fn new(routers: impl IntoIterator<Item = usize>, timers: usize) -> Self {
        let (mut places, mut members) = (Vec::new(), vec![Vec::new()]);
        for (port, router) in routers.into_iter().enumerate() {
            members.resize(members.len().max(router + 1), Vec::new());
            places.push((router, members[router].len()));
            members[router].push(port);
        }
        let with_schedule = |ports: Vec<PortId>| {
            let schedule = Schedule::new(ports.len());
            (ports, schedule)
        };
        let all = Schedule::new(members.len() + timers);
        Self { places, routers: members.into_iter().map(with_schedule).collect(), all }
    }

    pub fn has_several_routers(&self) -> bool {
        self.routers.len() > 1
    }

    pub fn router_of(&self, port: PortId) -> usize {
        self.places[port].0
    }

    /// It counts toward [`Self::earliest`] once its router is published.
    pub fn set_port(&mut self, port: PortId, deadline: Time) {
        let (router, place) = self.places[port];
        self.routers[router].1.set(place, deadline);
    }

    pub fn publish(&mut self, router: usize) {
        self.all.set(router, self.routers[router].1.earliest());
    }

    pub fn publish_router_of(&mut self, port: PortId) {
        self.publish(self.router_of(port));
    }

    pub fn set_timer(&mut self, timer: usize, due: Time) {
        self.all.set(self.routers.len() + timer, due);
    }

    pub fn earliest(&self) -> Time {
        self.all.earliest()
    }

    pub fn due(&self, now: Time) -> Option<Item> {
        let index = self.all.due(now)?;
        Some(index.checked_sub(self.routers.len()).map_or(Item::Router(index), Item::Timer))
    }

    pub fn due_port(&self, router: usize, now: Time) -> Option<PortId> {
        let (ports, schedule) = &self.routers[router];
        ports.get(schedule.due(now)?).copied()
    }
}
