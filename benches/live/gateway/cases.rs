//! The lines and loads that the gateway is judged on, each with its target.

use std::path::Path;

#[derive(Clone, Default)]
pub struct Case {
    pub name: String,
    /// Flags of `knee link`, for the provider's line.
    pub line: String,
    /// Down and up. A trace's is its mean.
    pub mbit: [f64; 2],
    /// What an idle ping takes at its 95th percentile, when it is measured.
    pub idle_ms: f64,
    /// Shell commands at the server, and behind the gateway.
    pub at_server: &'static str,
    pub load: String,
    pub is_upload: bool,
    pub is_both_ways: bool,
    /// Whether the gateway starts after the load.
    pub starts_late: bool,
    pub has_probe: bool,
    pub warm_up_s: u32,
    pub seconds: u32,
    pub aim: Aim,
}

#[derive(Clone, Copy, Default)]
pub enum Aim {
    /// The percentage of the line, and the ms added to ping.
    Knee(f64, f64),
    /// The percentage of what the flows to port 5201 get with no control.
    Keeps(f64),
    /// Transfers of so many kB, at most 5% slower than the better rival.
    Transfers(u32),
    #[default]
    None,
}

const FAR_SERVER: &str = "tc qdisc add dev server root handle 1: htb default 1
    tc class add dev server parent 1: classid 1:1 htb rate 1gbit quantum 60000
    tc class add dev server parent 1: classid 1:2 htb rate 3mbit
    tc qdisc add dev server parent 1:2 pfifo limit 100
    nft add table ip6 far; nft 'add chain ip6 far out { type filter hook postrouting priority 0; }'
    nft add rule ip6 far out meta priority set 1:2";
const QUIC: &str = "timeout 60 gtlsclient -q $KNEE_PEER 4433 https://test/1G";

fn tcp(algorithm: &str, flows: u32, is_upload: bool) -> String {
    let way = if is_upload { "" } else { "-R" };
    format!("iperf3 -c $KNEE_PEER -t 100 -C {algorithm} -P {flows} {way}")
}

fn plain(name: &str, mbit: u32, rtt_ms: u32, load: String, aim: Aim) -> Case {
    Case {
        name: name.into(),
        line: format!("--rate {mbit}mbit --rtt {rtt_ms}ms --limit {}", 1000.max(20 * mbit)),
        mbit: [mbit.into(); 2],
        idle_ms: rtt_ms.into(),
        is_upload: load.starts_with("iperf3") && !load.contains("-R"),
        load,
        warm_up_s: 5,
        seconds: 10,
        aim,
        ..Case::default()
    }
}

/// Each rate, RTT and number of flows, with the algorithms and the directions in turn.
pub fn steady(most_mbit: u32) -> Vec<Case> {
    let cell = |place: usize| {
        let (mbit, rtt_ms, flows) =
            ([5, 50, 500][place / 9], [10, 40, 100][place / 3 % 3], [1, 4, 32][place % 3]);
        let (algorithm, is_upload) =
            (["cubic", "bbr", "reno"][(place + place / 3 + place / 9) % 3], place % 2 == 1);
        let way = if is_upload { "up" } else { "down" };
        let name = format!("{mbit} Mbit/s, {rtt_ms} ms, {flows} {algorithm} {way}");
        let is_crowded = mbit * rtt_ms < 4 * 12 * flows;
        let aim = if is_crowded { Aim::Knee(90.0, 20.0) } else { Aim::Knee(97.0, 10.0) };
        let case = plain(&name, mbit, rtt_ms, tcp(algorithm, flows, is_upload), aim);
        // The first flights of 32 flows are seconds of the slowest line.
        let warm_up_s = if flows > 4 * mbit { 15 } else { case.warm_up_s };
        (mbit <= most_mbit).then_some(Case { warm_up_s, ..case })
    };
    (0..27).filter_map(cell).collect()
}

/// On 30 Mbit/s and 40 ms, with four flows, unless they say otherwise.
pub fn troubled() -> Vec<Case> {
    let four = |name: &str, aim| plain(name, 30, 40, tcp("cubic", 4, false), aim);
    let with = |case: Case, flags: &str| Case { line: format!("{} {flags}", case.line), ..case };
    let (loose, full) = (Aim::Knee(90.0, 20.0), Aim::Knee(97.0, 10.0));
    let steps = |algorithm: &str, is_upload, every: u32| {
        let name = format!(
            "Steps of 40 and 10 Mbit/s every {every} s, {algorithm} {}",
            if is_upload { "up" } else { "down" }
        );
        let case = plain(&name, 40, 40, tcp(algorithm, 4, is_upload), Aim::Knee(95.0, 15.0));
        let step =
            |turn: u32| format!(" --at {}s:rate={}mbit", turn * every, [40, 10][turn as usize % 2]);
        with(
            Case { mbit: [25.0; 2], warm_up_s: 3, seconds: 20, ..case },
            &String::from_iter((1..=30 / every).map(step)),
        )
    };
    let route = |name, delay_ms: u32| {
        let case = Case {
            idle_ms: f64::from(30 + delay_ms),
            warm_up_s: 10,
            ..plain(name, 30, 60, tcp("cubic", 4, false), full)
        };
        with(case, &format!("--set ease_delay=false --down-at 5s:delay={delay_ms}ms"))
    };
    let beside = |name, other: &str, aim| {
        let case = four(name, aim);
        Case { load: format!("{other} & {}", case.load), ..case }
    };
    let mut cases = vec![
        steps("cubic", false, 5),
        steps("bbr", false, 10),
        steps("cubic", true, 10),
        // With no probe, all that there is to time it by is the ping that measures it.
        Case { load: QUIC.into(), ..four("QUIC alone", loose) },
        Case { load: QUIC.into(), has_probe: true, ..four("QUIC alone, with --probe", loose) },
        beside("QUIC beside TCP", QUIC, loose),
        Case {
            at_server: "sysctl -q net.ipv4.tcp_timestamps=0",
            ..four("No timestamps, down", loose)
        },
        Case {
            at_server: "sysctl -q net.ipv4.tcp_timestamps=0",
            ..plain("No timestamps, up", 30, 40, tcp("cubic", 4, true), loose)
        },
        with(
            Case {
                mbit: [50.0, 5.0],
                is_both_ways: true,
                ..beside(
                    "50 Mbit/s down and 5 up, both loaded",
                    &(tcp("cubic", 2, true) + " -p 5202"),
                    loose,
                )
            },
            "--down-rate 50mbit --up-rate 5mbit",
        ),
        with(
            Case { idle_ms: 47.2, ..four("8 ms of jitter", Aim::Knee(90.0, 15.0)) },
            "--down-jitter 8ms",
        ),
        with(
            Case { idle_ms: 47.6, ..four("Batches of 8 ms", Aim::Knee(90.0, 15.0)) },
            "--down-set aggregate=8ms",
        ),
        route("The route grows by 25 ms", 55),
        route("The route shrinks by 25 ms", 5),
        Case { starts_late: true, ..four("The line is full at the start", full) },
        Case {
            seconds: 20,
            ..beside(
                "A flow that goes by the gateway",
                "iperf3 -c $KNEE_PEER -t 100 -C cubic -R -p 5203",
                Aim::Keeps(70.0),
            )
        },
        Case {
            at_server: FAR_SERVER,
            ..beside(
                "One server's path is congested",
                "iperf3 -c $KNEE_PEER6 -t 100 -C cubic -R -p 5202",
                Aim::Keeps(95.0),
            )
        },
    ];
    for kilobytes in [10, 100, 1000] {
        for (company, load) in
            [("alone", "true".into()), ("beside two bulk flows", tcp("cubic", 2, false))]
        {
            let case = plain(
                &format!("{kilobytes} kB {company}"),
                20,
                40,
                load,
                Aim::Transfers(kilobytes),
            );
            cases.push(Case { warm_up_s: 3, ..case });
        }
    }
    cases
}

pub fn traced(trace: &Path) -> Case {
    let name = trace.file_name().unwrap_or_default().to_string_lossy();
    let line =
        format!("--down-trace '{}' --up-rate 100mbit --rtt 40ms --limit 1000", trace.display());
    Case {
        line,
        mbit: [0.0, 100.0],
        seconds: 30,
        ..plain(&name, 0, 40, tcp("cubic", 4, false), Aim::None)
    }
}
