//! Out at a line's far end: to an endpoint, or on to the next router.

use super::agenda::Item;
use super::{Due, Network, Output, PortId};
use crate::net::line::Delivery;
use crate::net::units::Time;
use crate::net::wire::{Buffer, DropReason};

impl Network {
    /// The next thing that is due by `now`. Trains between routers are carried across on the way.
    pub fn poll(&mut self, now: Time) -> Option<Due> {
        loop {
            let router = match self.serving {
                Some(router) => router,
                None => {
                    let item = self.agenda.due(now);
                    // A train reaches the next router at its own time, however late this call is.
                    let is_stepping = item.is_some() && self.agenda.has_several_routers();
                    self.time =
                        if is_stepping { self.time.max(self.agenda.earliest()) } else { now };
                    match item? {
                        Item::Timer(timer) => return Some(Due::Timer(timer)),
                        Item::Router(router) => *self.serving.insert(router),
                    }
                }
            };
            let Some(port) = self.agenda.due_port(router, self.time) else {
                self.agenda.publish(router);
                self.serving = None;
                continue;
            };
            self.ports[port].advance(self.time, &mut self.pool);
            let delivery = self.ports[port].line.pop_arrived(self.time);
            self.settle(self.time, port);
            match (delivery, self.ports[port].params.peer) {
                (None, _) => {}
                (Some(delivery), Some(peer)) => self.cross(port, delivery, peer),
                (Some(Delivery { train, .. }), None) => {
                    return Some(Due::Output(Output { port, train }));
                }
            }
        }
    }

    /// As [`Self::poll`], for a driver that sets no timers.
    #[inline]
    pub fn poll_output(&mut self, now: Time) -> Option<Output> {
        match self.poll(now)? {
            Due::Output(output) => Some(output),
            Due::Timer(_) => None,
        }
    }

    /// Hands a train to the next router, as that one would have read it.
    fn cross(&mut self, port: PortId, Delivery { train, spacing }: Delivery, peer: PortId) {
        if !self.routes.joins(port, peer) {
            return self.finish_output(Output { port, train }, Err(DropReason::DeviceDown));
        }
        let offload = train.offload();
        let buffer = self.take_output(Output { port, train });
        self.validate(self.time, peer, buffer, offload, spacing);
        self.handle_input_drained(peer);
    }

    /// Counts an output as written, and gives its wire form.
    pub fn take_output(&mut self, Output { port, train }: Output) -> Buffer {
        let copy = (!train.is_all_of_its_buffer()).then(|| {
            self.head.clear();
            train.write_head(&mut self.head, false);
            self.pool.concat(&[&self.head, train.tail()])
        });
        let freed = self.finish(Output { port, train }, Ok(()));
        let Some(copy) = copy else { return freed.unwrap_or_default() };
        self.pool.give_any(freed);
        copy
    }

    /// Counts an output as written, or as dropped.
    pub fn finish_output(&mut self, output: Output, result: Result<(), DropReason>) {
        let freed = self.finish(output, result);
        self.pool.give_any(freed);
    }

    #[inline]
    fn finish(
        &mut self,
        Output { port, train }: Output,
        result: Result<(), DropReason>,
    ) -> Option<Buffer> {
        let freed = self.ports[port].ledger.finish(self.time, train, result, &mut self.pool);
        if self.ports[port].ledger.changeover.has_free_segment() {
            self.agenda.set_port(port, self.ports[port].deadline());
            self.agenda.publish_router_of(port);
        }
        freed
    }
}
