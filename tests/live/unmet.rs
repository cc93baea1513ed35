//! The path is the one that was asked for, or knee says so.

use crate::lab::Lab;

/// Twenty pings, a tenth of a second apart.
const PINGS: &str = "sh -c 'ping -c 20 -i 0.1 -W 0.2 $KNEE_PEER | grep -o icmp_seq=[0-9]*'";

fn lost_pings(output: &str) -> Vec<u32> {
    let is_answered =
        |number: &u32| output.lines().any(|line| line == format!("icmp_seq={number}"));
    (1..=20).filter(|number| !is_answered(number)).collect()
}

#[test]
fn every_time_counts_from_the_commands_start_however_long_the_server_takes() {
    let lab = Lab::new();
    lab.write("loss", "s,%\n0,0\n0.7,100\n1.3,0\n60,0\n");
    lab.write("rates", "s,mbit\n0,10\n0.7,0\n1.3,10\n60,10\n");
    let server = "--server 'sleep 1.5; exec socat -u UDP-RECV:7 -' --wait-port 7";
    for outage in [
        "--at 0.7s:down=true --at 1.3s:down=false",
        "--rule 'from=\"0.7s\", until=\"1.3s\", drop=true'",
        "--loss-trace loss",
        "--trace rates --queue fifo --limit 1",
    ] {
        let lost = lost_pings(&lab.run(&format!("knee link {outage} {server} -- {PINGS}")));
        assert!(
            lost.contains(&11) && lost.iter().all(|it| (5..17).contains(it)),
            "{outage}: {lost:?}"
        );
    }
}
