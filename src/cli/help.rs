//! The subcommands in groups, each with its examples.

use std::fmt::Write;

use clap::{Arg, Command};

/// Each subcommand with its examples, a line each.
#[rustfmt::skip]
const GROUPS: [(&str, &[(&str, &str)]); 5] = [
    ("Start here", &[
        ("demo", ""),
        ("gateway", "--device eth0
            --device wlan0 --observe --time 60s --report line.html
            --device ppp0 --up-rate 20mbit --probe 192.0.2.1"),
        ("link", "--profile 3g -- curl -o /dev/null http://localhost:3000
            --down-rate 5mbit --up-rate 1mbit --rtt 80ms --loss 1%
            --rate 20mbit --delay 10ms --server 'iperf3 -s' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER'"),
        ("attach", "--container db --rtt 80ms --loss 1% --time 60s
            --netns blue --device eth0 --profile 3g --report blue.html
            --compose shop --rtt 40ms --report run.html -- pytest"),
        ("grade", "--quick --server 'iperf3 -s' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER -t 30'
            --report grade.html --server my-server --wait-port 4433 -- sh -c 'my-client $KNEE_PEER'
            --print backs-off"),
    ]),
    ("Run a whole network", &[
        ("sim", "dumbbell.toml --sweep port.bottleneck.queue.kind=fifo,fq_codel --report queues.html"),
        ("live", "dumbbell.toml --compare\nparking-lot.toml -- knee exec a -- traceroute d"),
        ("run", "-c bottleneck.toml"),
        ("check", "\nbottleneck.toml"),
    ]),
    ("Change one that is running", &[
        ("set", "port.right.rate=5mbit 'port.*.queue.kind=fq_codel'"),
        ("fault", "partition db1,db2 db3\nslow db1 'db*' rtt=200ms loss=1%\nreset port 5432\nheal"),
        ("reload", ""),
        ("exec", "a -- traceroute d"),
    ]),
    ("Watch one", &[
        ("stats", "--json"),
        ("top", ""),
        ("record", "--time 60s -o run.jsonl"),
        ("report", "run.jsonl\nfifo.jsonl codel.jsonl -o both.html"),
        ("capture", "--port right -o right.pcapng"),
        ("exporter", ""),
    ]),
    ("More", &[
        ("profiles", ""),
        ("papers", "--out papers"),
        ("send", "10.0.2.2:7000 --algorithm dctcp --time 30s"),
        ("recv", "10.0.2.2:7000"),
    ]),
];
/// What `-h` shows of `link` and `attach`, so that it fits a screen of 80 x 24.
const EVERYDAY: &str =
    "server wait_port container compose profile rate rtt jitter loss trace queue set report strict";

/// clap has no headings for subcommands, so their list is written out here.
pub fn with_groups(mut command: Command) -> Command {
    let mut list = String::new();
    let heading = *command.get_styles().get_header();
    for (group, members) in GROUPS {
        let _ = writeln!(list, "{heading}{group}:{heading:#}");
        for (name, examples) in members {
            let about = command.find_subcommand(name).and_then(Command::get_about);
            let about = about.map(ToString::to_string).unwrap_or_default();
            let _ = writeln!(list, "  {name:<10}{about}");
            let lines = examples.split('\n').map(|words| format!("knee {name} {}", words.trim()));
            let examples = Vec::from_iter(lines.map(|line| line.trim_end().to_owned()));
            let all = format!("Examples:\n  {}", examples.join("\n  "));
            command = command.mut_subcommand(name, |subcommand| match *name {
                "link" | "attach" => shortened(subcommand, &examples[0]).after_long_help(all),
                _ => subcommand.after_help(all),
            });
        }
        list.push('\n');
    }
    command.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{list}{heading}Options:{heading:#}\n{{options}}\n\n\
         `knee help COMMAND` gives its flags and examples."
    ))
}

fn shortened(subcommand: Command, example: &str) -> Command {
    let is_rare = |arg: &Arg| !EVERYDAY.split(' ').any(|id| arg.get_id() == id);
    let hide = |arg: Arg| if is_rare(&arg) { arg.hide_short_help(true) } else { arg };
    subcommand.mut_args(hide).after_help(format!("Example: {example}"))
}

#[cfg(test)]
mod tests {
    use super::GROUPS;
    use crate::cli::command;

    #[test]
    fn the_short_help_fits_a_screen_and_the_long_one_has_the_rest() {
        for name in ["link", "attach"] {
            let help = |flag| {
                let knee = command().term_width(80);
                knee.try_get_matches_from(["knee", name, flag]).unwrap_err().to_string()
            };
            let (short, long) = (help("-h"), help("--help"));
            assert!(short.lines().count() <= 24 && short.contains("--rtt"), "{short}");
            assert!(!short.contains("--loss-trace") && long.contains("--loss-trace"));
        }
    }

    #[test]
    fn every_subcommand_is_in_a_group_and_every_example_parses() {
        let listed: Vec<_> = GROUPS.iter().flat_map(|(_, members)| *members).collect();
        for subcommand in command().get_subcommands().filter(|it| !it.is_hide_set()) {
            assert!(listed.iter().any(|(name, _)| *name == subcommand.get_name()), "{subcommand}");
        }
        for (name, example) in
            listed.iter().flat_map(|(name, all)| all.split('\n').map(move |one| (name, one)))
        {
            let words = shlex::split(&format!("knee {name} {example}")).unwrap();
            command().try_get_matches_from(words).unwrap_or_else(|error| panic!("{name}: {error}"));
        }
    }
}
