//! The paths on which the simulator is compared with Linux. Every third is for tuning it.

/// The rest of each run is measured.
const WARM_UP_SECONDS: u32 = 5;
const SECONDS: u32 = 35;
const TUNED_ON_EVERY: usize = 3;

/// A row has the queue, Mbit/s, the RTT in ms, the flows, their algorithm, and what else the
/// path has. A number after `fifo` is its limit, and `+` means ECN.
const TABLE: &str = "
fifo:20 2 20 1 cubic; fifo:50 10 50 4 reno; fifo:100 20 20 16 cubic; fifo:100 10 100 1 bbr; fifo:400 50 100 2 cubic; fifo:40 200 5 4 cubic
fifo:30 5 200 1 reno; fifo:1000 20 20 2 cubic; fifo:60 20 40 4 bbr; fifo:10 50 20 1 cubic; fifo:300 100 30 8 reno; fifo:25 2 100 8 cubic
codel 10 20 1 cubic+; codel 20 100 4 cubic; codel 50 10 8 reno+; codel 5 50 2 bbr; codel 200 20 1 cubic; codel 2 5 4 reno
fq_codel 20 20 4 cubic; fq_codel 5 200 2 cubic+; fq_codel 100 5 16 cubic; fq_codel 20 50 4 bbr; fq_codel 10 100 1 reno; fq_codel 2 40 8 cubic+
pie 20 50 2 reno; pie 10 10 8 cubic+; pie 50 100 4 cubic; red 10 40 4 cubic; red 50 20 1 reno+; red 20 150 16 cubic
dualpi2 20 20 2 cubic+; dualpi2 5 80 4 reno; dualpi2 100 10 1 cubic; decbit 20 20 4 cubic+; decbit 10 50 1 reno+; decbit 50 10 8 cubic+
selective 20 20 1 cubic+; selective 10 100 8 cubic; selective 50 30 4 bbr; steer 20 40 4 cubic; steer 10 100 1 reno; steer 50 10 2 bbr
fifo:100 20 40 1 cubic loss=1%; fifo:100 10 20 4 reno loss=2%; fq_codel 50 100 2 cubic loss=0.5%; fifo:50 10 50 1 bbr loss=1%; codel 20 10 1 reno loss=1%; fifo:200 100 200 8 cubic loss=0.3%
fifo:100 10 20 1 cubic reorder=5ms; fq_codel 20 50 4 cubic reorder=2ms; fifo:50 5 100 1 reno reorder=10ms; fifo:100 20 30 1 bbr reorder=3ms; codel 50 20 2 cubic reorder=1ms; fifo:30 2 60 2 reno reorder=20ms
fifo:100 10 100 1 cubic outage=1.5s; fq_codel 20 20 4 reno outage=0.5s; fifo:50 10 40 1 bbr outage=1s; codel 5 50 2 cubic outage=2s; fifo:200 50 30 8 cubic outage=0.3s; pie 20 80 1 reno outage=1s
fifo:100 10 40 1 cubic trace; fq_codel 20 20 4 cubic trace; fifo:200 5 100 2 bbr trace; codel 10 60 1 reno trace; selective 20 30 2 cubic+ trace; fifo:50 50 10 4 reno trace
fifo:40 10 40 2 cubic twice; fq_codel 20 20 2 cubic twice; codel 20 100 1 reno twice; fifo:100 10 30 1 bbr twice; pie 5 50 4 cubic+ twice; fifo:150 50 60 2 reno twice";

pub struct Scenario {
    pub name: &'static str,
    /// What sets its path apart.
    pub kind: &'static str,
    pub mbit: u32,
    pub flows: u32,
    pub is_tuned_on: bool,
    pub text: String,
}

pub fn all() -> Vec<Scenario> {
    TABLE
        .trim()
        .split([';', '\n'])
        .enumerate()
        .map(|(place, row)| read(row.trim(), place))
        .collect()
}

/// Rates that wander between a fifth of the mean and nearly twice it, a row each half second.
pub fn trace(mbit: u32) -> String {
    let share = |time: f64| 1.0 + 0.5 * (0.7 * time).sin() + 0.3 * (2.9 * time).sin();
    let rows = (0..2 * SECONDS)
        .map(|row| f64::from(row) / 2.0)
        .map(|time| format!("{time},{:.2}\n", f64::from(mbit) * share(time)));
    "time_s,rate (Mbit/s)\n".to_owned() + &rows.collect::<String>()
}

fn read(name: &'static str, place: usize) -> Scenario {
    let words: Vec<&str> = name.split(' ').collect();
    let [mbit, rtt, flows] = [1, 2, 3].map(|at| words[at].parse::<u32>().expect("a number"));
    let queue = match words[0].split_once(':') {
        Some((kind, limit)) => format!("{{ kind = '{kind}', limit = {limit} }}"),
        None => format!("{{ kind = '{}' }}", words[0]),
    };
    let (kind, amount) =
        words.get(5).map_or(("plain", ""), |word| word.split_once('=').unwrap_or((word, "")));
    let line = match kind {
        "loss" => format!("rate = '{mbit}mbit', loss = '{amount}'"),
        "reorder" => format!("rate = '{mbit}mbit', jitter = '{amount}', reorder = true"),
        "outage" => {
            format!("rate = '{mbit}mbit', outage = {{ every = '10s', lasts = '{amount}' }}")
        }
        "trace" => format!("trace = '{mbit}.csv'"),
        _ => format!("rate = '{mbit}mbit'"),
    };
    let port = |from, to| {
        format!(
            "port.{from}{to} = {{ from = '{from}', to = '{to}', {line}, delay = '{}us', queue = {queue} }}\n",
            rtt * 500
        )
    };
    let back = format!("port.ba = {{ from = 'b', to = 'a', delay = '{}us' }}\n", rtt * 500);
    let (algorithm, ecn) = (words[4].trim_end_matches('+'), words[4].ends_with('+'));
    let source = |from, to| {
        format!(
            "source.{from}{to} = {{ from = '{from}', to = '{to}', algorithm = '{algorithm}', ecn = {ecn}, count = {flows}, stagger = '70ms' }}\n"
        )
    };
    let mut text = format!(
        "tcp = 'linux'\nduration = '{SECONDS}s'\nwarm_up = '{WARM_UP_SECONDS}s'\n{}{back}{}",
        port('a', 'b'),
        source('a', 'b')
    );
    if kind == "twice" {
        text += &[port('b', 'c'), source('b', 'c'), source('a', 'c')].concat();
    }
    Scenario { name, kind, mbit, flows, is_tuned_on: place.is_multiple_of(TUNED_ON_EVERY), text }
}
