//! `rate = "auto"` before and behind a deep FIFO, with the model of Linux's TCP.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::{extremes, run, samples};
use crate::net::units::Span;
use crate::results::Quantity;

/// home --- gateway --- modem --- line --- net, with a probe that measures the delay.
#[derive(Clone, Debug)]
struct Path {
    mbit: u32,
    rtt_ms: u32,
    flows: u32,
    algorithm: &'static str,
    is_upload: bool,
    /// Further keys of the line, and further tables.
    line: String,
    rest: String,
    warm_up_s: u32,
    seconds: u32,
    seed: u64,
}

#[derive(Debug)]
struct Figures {
    /// Of the line, and of the bulk flows.
    utilisation: f64,
    mbit: f64,
    added_p95_ms: f64,
}

impl Default for Path {
    fn default() -> Self {
        let (line, rest) = Default::default();
        Self {
            mbit: 30,
            rtt_ms: 40,
            flows: 4,
            algorithm: "cubic",
            is_upload: false,
            line,
            rest,
            warm_up_s: 4,
            seconds: 14,
            seed: 1,
        }
    }
}

impl Path {
    fn scenario(&self, rate: &str) -> String {
        let Self { mbit, flows, algorithm, line, rest, warm_up_s, seconds, seed, .. } = self;
        let way = |near, far| match self.is_upload {
            true => format!("from = '{near}', to = '{far}'"),
            false => format!("from = '{far}', to = '{near}'"),
        };
        let (gateway, onward, back, bulk) =
            (way("home", "modem"), way("modem", "net"), way("net", "modem"), way("home", "net"));
        let (delay, fifo) = (format!("delay = '{}us'", self.rtt_ms * 500), "queue.kind = 'fifo'");
        format!(
            "tcp = 'linux'\nduration = '{seconds}s'\nwarm_up = '{warm_up_s}s'\nseed = {seed}
             port.gateway = {{ {gateway}, rate = '{rate}' }}
             port.line = {{ {onward}, rate = '{mbit}mbit', {delay}, {fifo}, ease_delay = false, {line} }}
             port.back = {{ {back}, rate = '1gbit', {delay}, {fifo} }}
             source.bulk = {{ {bulk}, algorithm = '{algorithm}', count = {flows}, stagger = '20ms' }}
             source.probe = {{ from = 'home', to = 'net', algorithm = 'constant', rate = '40kbit', size = 100 }}
             {rest}"
        )
    }

    fn measure(&self, rate: &str) -> Figures {
        let outcome = run(&self.scenario(rate), &[], None).unwrap().remove(0).mean;
        let bulk = outcome.flows.iter().filter(|(name, _)| name.starts_with("bulk"));
        Figures {
            utilisation: outcome.ports["line"]["utilisation"],
            mbit: bulk.map(|(_, flow)| flow["throughput_bps"] / 1e6).sum(),
            added_p95_ms: outcome.flows["probe"]["rtt_p95_ms"] - f64::from(self.rtt_ms),
        }
    }

    #[track_caller]
    fn assert_holds(&self, utilisation: f64, added_p95_ms: f64) {
        for is_upload in [false, true] {
            Self { is_upload, ..self.clone() }.assert_holds_one_way(utilisation, added_p95_ms);
        }
    }

    #[track_caller]
    fn assert_holds_one_way(&self, utilisation: f64, added_p95_ms: f64) {
        let figures = self.measure("auto");
        assert!(
            figures.utilisation >= utilisation && figures.added_p95_ms <= added_p95_ms,
            "{figures:?} of {self:?}"
        );
    }

    /// An upload at a constant rate, beside one TCP flow on a line of 20 Mbit/s.
    fn with_udp(mbit: u32, later: &str) -> Self {
        let keys = format!("algorithm = 'constant', rate = '{mbit}mbit', start = '1s'");
        let rest = format!("source.udp = {{ from = 'home', to = 'net', {keys} }}\n{later}");
        Self { mbit: 20, flows: 1, is_upload: true, rest, warm_up_s: 7, ..Self::default() }
    }

    /// What the bulk flows get, as a share of what they get with no control.
    fn kept(&self) -> f64 {
        self.measure("auto").mbit / self.measure("none").mbit
    }

    fn outsider(&self, start_s: u32) -> String {
        let ends = if self.is_upload {
            "from = 'modem', to = 'net'"
        } else {
            "from = 'net', to = 'modem'"
        };
        format!("source.outsider = {{ {ends}, algorithm = 'cubic', start = '{start_s}s' }}\n")
    }

    fn random(seed: u64) -> Self {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let lines = [
            "",
            "",
            "jitter = '5ms'",
            "aggregate = '6ms'",
            "loss = '0.3%'",
            "queue.limit = 30",
            "outage = { every = '7s', lasts = '300ms' }",
        ];
        let mut path = Self {
            mbit: *[3, 8, 20, 40].choose(random).unwrap(),
            rtt_ms: random.random_range(5..120),
            flows: *[1, 2, 4, 12].choose(random).unwrap(),
            algorithm: ["cubic", "reno", "bbr"].choose(random).unwrap(),
            is_upload: random.random(),
            line: (*lines.choose(random).unwrap()).into(),
            seconds: 30,
            seed,
            ..Self::default()
        };
        if random.random_bool(0.25) {
            path.rest = path.outsider(random.random_range(0..10));
        }
        for turn in 1..=random.random_range(0..4) {
            let key = match random.random() {
                true => format!("rate = '{}mbit'", random.random_range(2..40)),
                false => format!("delay = '{}ms'", random.random_range(2..60)),
            };
            path.rest += &change(7 * turn, &key);
        }
        path
    }
}

fn change(at_s: u32, key: &str) -> String {
    format!("[[change]]\nat = '{at_s}s'\nport.line.{key}\n")
}

#[test]
fn a_steady_line_is_full_and_its_queue_is_short() {
    for (mbit, rtt_ms, flows, algorithm) in
        [(30, 40, 4, "cubic"), (30, 10, 1, "reno"), (50, 100, 1, "cubic"), (50, 40, 8, "bbr")]
    {
        let path = Path { mbit, rtt_ms, flows, algorithm, ..Path::default() };
        path.assert_holds(0.96, 10.0);
        assert!(path.measure("none").added_p95_ms > 30.0, "{path:?}");
    }
}

#[test]
fn it_follows_a_rate_that_steps_fourfold() {
    let rest = change(5, "rate = '10mbit'") + &change(15, "rate = '40mbit'");
    Path { mbit: 40, rest, seconds: 25, ..Path::default() }.assert_holds(0.95, 20.0);
}

#[test]
fn a_new_route_and_jitter_are_not_taken_for_a_queue() {
    let after =
        |delay| Path { rtt_ms: 60, rest: change(4, delay), warm_up_s: 9, ..Path::default() };
    // The trials that find a longer route leave an upload's packets in clumps.
    after("delay = '55ms'").assert_holds(0.97, 25.0 + 20.0);
    after("delay = '5ms'").assert_holds(0.97, -25.0 + 10.0);
    Path { line: "jitter = '8ms'".into(), ..Path::default() }.assert_holds(0.85, 7.0 + 15.0);
    Path { line: "aggregate = '8ms'".into(), ..Path::default() }.assert_holds(0.9, 8.0 + 15.0);
}

#[test]
fn it_drains_a_line_that_was_full_when_it_began() {
    let rest = "[[change]]\nat = '4s'\nport.gateway.rate = 'auto'".into();
    let figures = Path { rest, warm_up_s: 9, ..Path::default() }.measure("none");
    assert!(figures.utilisation > 0.9 && figures.added_p95_ms < 20.0, "{figures:?}");
}

/// The first rate that is found is the sender's, since all that it sends goes into the far queue.
#[test]
fn an_observer_finds_the_lines_rate_while_senders_fill_the_queue_and_overflow_it() {
    for (is_upload, algorithm) in
        [(true, "cubic"), (true, "reno"), (false, "cubic"), (false, "reno")]
    {
        let line = "queue.limit = 300".into();
        let path = Path { mbit: 10, is_upload, algorithm, line, seconds: 30, ..Path::default() };
        let settings = ["port.gateway.auto.observe=true"];
        let point =
            run(&path.scenario("auto"), &settings, Some(Span::millis(100))).unwrap().remove(0);
        let (least, most) = extremes(&samples(&point, Quantity::FoundBps, "gateway", 2.0..30.0));
        assert!(least > 9e6 && most < 10.3e6, "{least} to {most} bit/s of {path:?}");
    }
}

#[test]
fn it_drains_what_a_flood_of_udp_has_queued() {
    Path::with_udp(40, "").assert_holds_one_way(0.9, 25.0);
}

#[test]
fn a_queue_that_drains_after_the_line_slowed_is_not_taken_for_another_s() {
    Path::with_udp(15, &change(3, "rate = '8mbit'")).assert_holds_one_way(0.9, 25.0);
}

#[test]
fn it_gives_way_to_a_flow_that_it_cannot_hold() {
    for (is_upload, start_s) in [(false, 0), (true, 6)] {
        let mut path = Path { is_upload, seconds: 40, ..Path::default() };
        path.rest = path.outsider(start_s);
        assert!(path.kept() > 0.7, "{} of {path:?}", path.kept());
    }
}

#[test]
fn neither_a_congested_server_nor_a_host_s_late_acks_slow_the_others() {
    let far_server = "port.far = { from = 'far', to = 'net', rate = '3mbit', queue.kind = 'fifo' }
        source.other = { from = 'far', to = 'home', algorithm = 'cubic' }
        source.crowd = { from = 'far', to = 'net', algorithm = 'cubic' }";
    let late_acks = "port.lan = { from = 'liar', to = 'home', ease_delay = false }
        source.other = { from = 'net', to = 'liar', algorithm = 'cubic' }
        change = [{ at = '3s', port.lan.delay = '100ms' }, { at = '8s', port.lan.delay = '400ms' }]";
    // Four flows' equal part beside a fifth is 24 Mbit/s. A flow with a long RTT comes in clumps.
    for (rest, least_mbit, most_ms) in [(far_server, 27.0, 30.0), (late_acks, 0.9 * 24.0, 100.0)] {
        let figures = Path { rest: rest.into(), ..Path::default() }.measure("auto");
        assert!(
            figures.mbit > least_mbit && figures.added_p95_ms < most_ms,
            "{figures:?} beside {rest}"
        );
    }
}

/// Loss-based flows divide a shared FIFO by their history, so what ours keep beside an outsider is
/// judged by its mean. The line must be as full either way.
#[test]
fn no_random_path_is_much_worse_than_with_no_control() {
    let seeds = std::env::var("KNEE_PATHS").map_or(64, |count| count.parse().unwrap());
    let run = |path: Path| (path.measure("auto"), path.measure("none"), path);
    let runs: Vec<_> = (0..seeds).into_par_iter().map(Path::random).map(run).collect();
    let mut kept_beside_outsiders = Vec::new();
    for (held, bare, path) in runs {
        let (kept, has_outsider) = (held.mbit / bare.mbit, path.rest.contains("outsider"));
        kept_beside_outsiders.extend(has_outsider.then_some(kept.min(1.0)));
        let (least_kept, most_delay) = if has_outsider { (0.3, 1.5) } else { (0.7, 1.25) };
        let is_sound = kept >= least_kept
            && held.utilisation >= 0.6 * bare.utilisation
            && held.added_p95_ms <= most_delay * bare.added_p95_ms.abs() + 25.0;
        assert!(is_sound, "{held:.1?} against {bare:.1?} on {path:?}");
    }
    let mean = kept_beside_outsiders.iter().sum::<f64>() / kept_beside_outsiders.len() as f64;
    assert!(mean >= 0.7, "{kept_beside_outsiders:.2?}");
}
