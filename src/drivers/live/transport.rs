//! A source that runs knee's own transport, as `knee send` and `knee recv` do.

use std::net::SocketAddr;

use anyhow::Result;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::load::{FlowIntervals, Load, LoadContext, Placement, WindowSum};
use crate::config::scenario::{Scenario, Sizes, Source};
use crate::drivers::traffic::receive::Listener;
use crate::drivers::traffic::send::Transfer;
use crate::net::router::Histogram;
use crate::net::units::Time;
use crate::results::reading::Totals;

pub struct Transport {
    /// Until it stops.
    ends: Option<(Transfer, Listener)>,
    sizes: Sizes,
    mean_size: u16,
    largest_size: u16,
    random: Pcg64Mcg,
    window: WindowSum,
    totals: Totals,
}

impl Transport {
    pub fn new(scenario: &Scenario, source: &Source, at: &Placement, seed: u64) -> Result<Self> {
        let ([near, far], [from, to]) =
            (at.places.each_ref().map(|it| &it.node.namespace), at.addresses);
        let listener = far.run(|| Listener::bind(source.receiver, SocketAddr::new(to, 0)))?;
        let peer = listener.socket().local_addr()?;
        Ok(Self {
            ends: Some((
                near.run(|| Transfer::connect(&source.sender, Some(from), peer))?,
                listener,
            )),
            sizes: source.sizes,
            mean_size: source.sender.size,
            largest_size: scenario.topology.path_mtu(source.from, source.to),
            random: Pcg64Mcg::seed_from_u64(seed),
            window: WindowSum::default(),
            totals: Totals::default(),
        })
    }
}

impl Load for Transport {
    fn start(&mut self, context: &mut LoadContext<'_, '_>) -> Result<()> {
        let sockets = self
            .ends
            .iter()
            .flat_map(|(transfer, listener)| transfer.sockets().chain([listener.socket()]));
        Ok(sockets.into_iter().try_for_each(|socket| context.poller.add(socket, context.token))?)
    }

    fn serve(
        &mut self,
        context: &mut LoadContext<'_, '_>,
        rtts: &mut Histogram,
    ) -> Result<Option<Time>> {
        let Some((transfer, listener)) = &mut self.ends else { return Ok(None) };
        self.totals.delivered_bytes += listener.answer(context.clock.now());
        transfer.receive(context.clock, |rtt| {
            rtts.record(rtt);
            self.totals.rtt_seconds += rtt.as_secs_f64();
            self.totals.rtts += 1;
        })?;
        transfer.send(context.clock, || {
            self.sizes.draw(self.mean_size, self.largest_size, &mut self.random)
        })?;
        self.window.note(context.clock.now(), Some(transfer.sender().window()));
        self.totals.counters = transfer.sender().counters;
        Ok(Some(transfer.sender().deadline()))
    }

    fn stop(&mut self, now: Time) {
        self.window.note(now, None);
        self.ends = None;
    }

    fn totals(&mut self, now: Time, _: &FlowIntervals<'_>) -> Totals {
        Totals { window_seconds: self.window.up_to(now), ..self.totals }
    }
}
