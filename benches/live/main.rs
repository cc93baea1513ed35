//! knee against its baselines, with real traffic. `scripts/bench` runs it in namespaces of its own.

mod attached;
mod cluster;
#[path = "../common/mod.rs"]
mod common;
mod datagrams;
mod forwarder;
mod gateway;
mod grid;
mod link;
mod linux;
mod measure;
mod network;
mod path;
mod predict;
mod proxy;
mod reach;
mod report;
mod scatter;
mod slow_links;
mod steer_loads;

use std::time::Instant;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use common::{LARGE, SMALL, Scale, Workload};
use path::{Open, Path};
use report::{Trial, compare};

#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
struct Options {
    /// What to measure [default: all up to memory]
    parts: Vec<Part>,
    /// How often to run each rival, or to try for a quiet run of the grid
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Leave out the faster lines of the grids and the mixes
    #[arg(long, default_value_t = 200)]
    most_mbit: u32,
    /// The kind of queue
    #[arg(long, default_value = "decbit")]
    queue: String,
    /// Also measure knee with these top-level keys, such as 'workers = 2'
    #[arg(long, value_name = "KEYS")]
    variant: Vec<String>,
    /// Also measure Rattan, which the script installs from crates.io
    #[arg(long)]
    rattan: bool,
    /// Only the gateway's cases that have this in their names
    #[arg(long, value_name = "TEXT", default_value = "")]
    case: String,
    /// A trace for steer-loads or the gateway to replay
    #[arg(long, value_name = "FILE")]
    trace: Vec<std::path::PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Shaped,
    Unshaped,
    Packets,
    RoundTrip,
    Rate,
    Delay,
    Core,
    /// UDP, QUIC and TCP at 10 Gbit/s, against the kernel's router
    Datagrams,
    /// The CPU for one slow link, and many of them at once
    SlowLinks,
    /// Small packets with 100 rules, against none
    Rules,
    /// knee live: a chain of routers, and many hosts
    Network,
    /// Fifty nodes: their start, their RTTs and a partition
    Cluster,
    /// knee link's way to the outside
    Relay,
    /// A proxy's start, its faults and its throughput
    Proxy,
    Memory,
    /// knee attach, which needs root
    Attach,
    /// The CPU for steer and the gateway at 1 Gbit/s, and an idle gateway. It needs root
    Gigabit,
    /// selective against fq_codel, over rates, RTTs and flows. It redraws the manual's plot
    Grid,
    /// selective against fq_codel, with unlike flows together
    Mixes,
    /// The grid for steer, with BBR too. It redraws the manual's plot
    Steer,
    /// steer with unlike flows, short transfers, steps and loss
    SteerLoads,
    /// knee gateway against no control and fq_codel, which needs root. With every case, it redraws the manual's plot
    Gateway,
    /// The simulator against kernel TCP, in each scenario's throughput and RTT
    Predict,
    /// The same for each flow's throughput, with a live run for each round
    PredictFlows,
    /// The standard disciplines against Linux's, in user-mode Linux
    Linux,
}

const PLAIN_FORWARDER: (&str, Path) = ("plain forwarder", Path::Forwarder { offload: false });

fn main() -> Result<()> {
    let options = Options::parse();
    let parts = if options.parts.is_empty() {
        &Part::value_variants()[..=Part::Memory as usize]
    } else {
        &options.parts
    };
    parts.iter().try_for_each(|&part| options.run(part))
}

impl Options {
    fn run(&self, part: Part) -> Result<()> {
        let fast = self.line("10gbit");
        match part {
            Part::Shaped => {
                let tbf = ("kernel tbf", Path::Tbf { rate: "10gbit" });
                self.against(tbf, "TCP on a 10 Gbit/s line, Gbit/s", &fast, measure::tcp_gbit, None)
            }
            Part::Unshaped => {
                let forwarder = ("offload forwarder", Path::Forwarder { offload: true });
                self.against(
                    forwarder,
                    "TCP unshaped, Gbit/s",
                    "",
                    measure::tcp_gbit,
                    Some(measure::rattan_tcp_gbit),
                )
            }
            Part::Packets => self.against(
                PLAIN_FORWARDER,
                "64-byte UDP, thousand a second",
                &fast,
                measure::small_udp_kpps,
                Some(measure::rattan_udp_kpps),
            ),
            Part::RoundTrip => {
                self.against(PLAIN_FORWARDER, "Idle RTT, us", &fast, measure::rtt_us, None)
            }
            Part::Rate => self.rate(),
            Part::Delay => self.delay(),
            Part::Core => self.core(),
            Part::Datagrams => datagrams::against_the_kernel(self.rounds),
            Part::SlowLinks => slow_links::measure(self.rounds),
            Part::Predict => predict::run(self.rounds),
            Part::PredictFlows => predict::flows::run(self.rounds),
            Part::Rules => {
                let rule = |port| {
                    format!(
                        "{{ match = 'udp and dst net 10.0.0.0/8 and (port {port} or greater 1400)', drop = true }}"
                    )
                };
                let rules = format!(
                    "{fast}\nrule = [{}]",
                    Vec::from_iter((7000..7100).map(rule)).join(", ")
                );
                self.against(
                    ("no rules", knee("", &fast)),
                    "64-byte UDP with 100 rules, thousand a second",
                    &rules,
                    measure::small_udp_kpps,
                    None,
                )
            }
            Part::Network => network::measure(self.rounds),
            Part::Cluster => cluster::measure(self.rounds),
            Part::Relay => reach::relay(self.rounds),
            Part::Proxy => proxy::measure(self.rounds),
            Part::Attach => attached::throughput(self.rounds),
            Part::Gigabit => attached::processor(self.rounds),
            Part::Memory => self.memory(),
            Part::Grid => grid::aims::SELECTIVE.run(self.rounds, self.most_mbit),
            Part::Mixes => grid::mixes::compare(self.rounds, self.most_mbit),
            Part::Steer => grid::aims::STEER.run(self.rounds, self.most_mbit),
            Part::SteerLoads => steer_loads::compare(self.rounds, &self.trace),
            Part::Gateway => gateway::compare(self.most_mbit, &self.trace, &self.case),
            Part::Linux => linux::compare(self.rounds),
        }
    }

    /// The keys of a port with 12 ms of queue at 10 Gbit/s, which marks at 2.4 ms.
    fn line(&self, rate: &str) -> String {
        format!(
            "rate = '{rate}'\nqueue = {{ kind = '{}', limit = 10000, mark_at = 2000 }}",
            self.queue
        )
    }

    fn against(
        &self,
        baseline: (&str, Path),
        title: &str,
        right: &str,
        measure: fn(&Open) -> Result<f64>,
        rattan: Option<fn() -> Result<f64>>,
    ) -> Result<()> {
        let mut trials =
            vec![trial(baseline.0, baseline.1, measure), trial("knee", knee("", right), measure)];
        trials.extend(
            self.variant
                .iter()
                .map(|keys| trial(&format!("knee, {keys}"), knee(keys, right), measure)),
        );
        trials.extend(
            rattan.filter(|_| self.rattan).map(|run| ("Rattan".into(), Box::new(run) as Box<_>)),
        );
        compare(title, self.rounds.into(), true, trials)
    }

    fn rate(&self) -> Result<()> {
        let rates = [
            ("64kbit", 64e3),
            ("1mbit", 1e6),
            ("20mbit", 20e6),
            ("500mbit", 500e6),
            ("5gbit", 5e9),
        ];
        let trials = rates.map(|(name, rate)| {
            let error = move |_: &Open| Ok((measure::delivered_bps(rate)? / rate - 1.0) * 100.0);
            trial(name, knee("", &self.line(name)), error)
        });
        compare(
            "Delivered rate against the set rate, % error",
            self.rounds.into(),
            false,
            trials.into(),
        )
    }

    fn delay(&self) -> Result<()> {
        let mut trials = Vec::new();
        for top in std::iter::once("").chain(self.variant.iter().map(String::as_str)) {
            trials.extend([1, 10, 50].map(|millis| {
                let excess =
                    move |open: &Open| Ok(measure::one_way_us(open)? - f64::from(millis) * 1e3);
                trial(
                    &format!("{millis} ms {top}"),
                    knee(top, &format!("delay = '{millis}ms'")),
                    excess,
                )
            }));
        }
        compare("Median delivered delay less the set delay, us", self.rounds.into(), false, trials)
    }

    fn core(&self) -> Result<()> {
        let core = |name: &str, scale: Scale| -> Trial<'_> {
            const STEPS: u32 = 5_000_000;
            let mut workload = Workload::small_packets(scale, &self.queue);
            let time = move || {
                let start = Instant::now();
                (0..STEPS).for_each(|_| workload.step());
                Ok(start.elapsed().as_secs_f64() * 1e9 / f64::from(STEPS))
            };
            (name.into(), Box::new(time))
        };
        let forwarder = trial(PLAIN_FORWARDER.0, PLAIN_FORWARDER.1, |open| {
            Ok(1e6 / measure::small_udp_kpps(open)?)
        });
        compare(
            "Time for a packet, ns",
            self.rounds.into(),
            true,
            vec![forwarder, core("knee's core", SMALL)],
        )?;
        let scales = vec![core("10, 2 and 2", SMALL), core("100,000, 10,000 and 100", LARGE)];
        compare("Core time by streams, routes and ports, ns", self.rounds.into(), true, scales)
    }

    fn memory(&self) -> Result<()> {
        let slow = || knee("", &self.line("1mbit"));
        let trials = vec![
            trial("wake-ups in two idle seconds", slow(), |open| {
                measure::idle_wake_ups_of(open, open.daemon_id()?)
            }),
            trial("MB when idle", slow(), measure::peak_megabytes),
            trial("MB with 10,000 small packets", slow(), |open| {
                measure::flood(200_000)?;
                measure::peak_megabytes(open)
            }),
            trial("MB with 15 MB of GSO packets", knee("", &self.line("200mbit")), |open| {
                measure::delivered_bps(2e9)?;
                measure::peak_megabytes(open)
            }),
        ];
        compare("The daemon's footprint", 1, false, trials)
    }
}

fn knee(top: &str, right: &str) -> Path {
    Path::Knee { top: top.into(), left: String::new(), right: right.into() }
}

fn trial<'a>(name: &str, path: Path, measure: impl Fn(&Open) -> Result<f64> + 'a) -> Trial<'a> {
    (name.into(), Box::new(move || measure(&path.open()?)))
}
