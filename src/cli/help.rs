//! The subcommands in groups, each with its examples.

use std::fmt::Write;

use clap::Command;

type Group = (&'static str, &'static [(&'static str, &'static [&'static str])]);

const GROUPS: [Group; 5] = [
    (
        "Put a program behind a link",
        &[
            ("demo", &[""]),
            (
                "link",
                &[
                    "--profile 3g -- curl -o /dev/null http://localhost:3000",
                    "--down-rate 5mbit --up-rate 1mbit --rtt 80ms --loss 1%",
                    "--rate 20mbit --delay 10ms --server 'iperf3 -s' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER'",
                ],
            ),
            (
                "attach",
                &[
                    "--container db --rtt 80ms --loss 1% --for 60s",
                    "--netns blue --device eth0 --profile 3g --report blue.html",
                ],
            ),
            ("profiles", &[""]),
        ],
    ),
    (
        "Test a transport",
        &[
            (
                "grade",
                &[
                    "--quick --server 'iperf3 -s' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER -t 30'",
                    "--report grade.html --server my-server --wait-port 4433 -- sh -c 'my-client $KNEE_PEER'",
                    "--print backs-off",
                ],
            ),
            ("send", &["10.0.2.2:7000 --algorithm dctcp --time 30s"]),
            ("recv", &["10.0.2.2:7000"]),
        ],
    ),
    (
        "Run a whole network",
        &[
            (
                "sim",
                &[
                    "dumbbell.toml --sweep port.bottleneck.queue.kind=fifo,fq_codel --report queues.html",
                ],
            ),
            (
                "live",
                &["dumbbell.toml --compare", "parking-lot.toml -- knee exec a -- traceroute d"],
            ),
            ("exec", &["a -- traceroute d"]),
            ("papers", &["--out papers"]),
        ],
    ),
    (
        "Run a router",
        &[
            ("run", &["-c bottleneck.toml"]),
            ("check", &["-c bottleneck.toml"]),
            ("set", &["port.right.rate=5mbit port.right.queue.kind=fq_codel"]),
            ("reload", &[""]),
        ],
    ),
    (
        "Watch any of them",
        &[
            ("stats", &["--json"]),
            ("top", &[""]),
            ("record", &["--time 60s -o run.jsonl"]),
            ("report", &["run.jsonl", "fifo.jsonl codel.jsonl -o both.html"]),
            ("capture", &["--port right -o right.pcapng"]),
            ("exporter", &[""]),
        ],
    ),
];

/// clap has no headings for subcommands, so their list is written out here.
pub fn with_groups(mut command: Command) -> Command {
    let mut list = String::new();
    let heading = *command.get_styles().get_header();
    for (group, members) in GROUPS {
        let _ = writeln!(list, "{heading}{group}:{heading:#}");
        for (name, examples) in members {
            let about = command.find_subcommand(name).and_then(Command::get_about);
            let _ = writeln!(
                list,
                "  {name:<10}{}",
                about.map(ToString::to_string).unwrap_or_default()
            );
            let lines = examples
                .iter()
                .map(|words| format!("\n  knee {name} {words}").trim_end().to_owned());
            let text = format!("Examples:{}", lines.collect::<String>());
            command = command.mut_subcommand(name, |subcommand| subcommand.after_help(text));
        }
        list.push('\n');
    }
    command.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{list}{heading}Options:{heading:#}\n{{options}}\n\n\
         `knee help COMMAND` gives its flags and examples."
    ))
}

#[cfg(test)]
mod tests {
    use super::GROUPS;
    use crate::cli::command;

    #[test]
    fn every_subcommand_is_in_a_group_and_every_example_parses() {
        let listed: Vec<_> = GROUPS.iter().flat_map(|(_, members)| *members).collect();
        for subcommand in command().get_subcommands().filter(|it| !it.is_hide_set()) {
            assert!(listed.iter().any(|(name, _)| *name == subcommand.get_name()), "{subcommand}");
        }
        for (name, example) in
            listed.iter().flat_map(|(name, all)| all.iter().map(move |one| (name, one)))
        {
            let words = shlex::split(&format!("knee {name} {example}")).unwrap();
            command().try_get_matches_from(words).unwrap_or_else(|error| panic!("{name}: {error}"));
        }
    }
}
