use anyhow::Result;

use std::fs;

use super::{Compiler, ConfigFile, Model, *};
use crate::net::units::Rate;

const START: &str = "[port.a]\nhost = '10.0.1.2/24'\n";

fn read(text: &str) -> Result<Model> {
    ConfigFile.check(&Document::parse("knee.toml", text.into())?)
}

#[test]
fn an_error_gives_file_line_key_and_cause() {
    let cases = [
        ("rte = '1mbit'", "3: port.a.rte: unknown key; did you mean `rate`?"),
        (
            "\n[port.a.queue]\nmarkat = 2",
            "5: port.a.queue.markat: unknown key; did you mean `mark_at`?",
        ),
        ("[port.a.qeueu]", "3: port.a.qeueu: unknown key; did you mean `queue`?"),
        ("queue.zzz = 1", "3: port.a.queue.zzz: unknown key; the keys here are average, "),
        ("queue.kind = 'decbti'", "did you mean `decbit`?"),
        ("rate = 20", "3: port.a.rate: `20` has no unit"),
        ("rate = '101gbit'", "is not between 1 kbit/s and 100 Gbit/s"),
        ("mtu = 'jumbo'", "3: port.a.mtu: expected a whole number"),
        ("rate = 0", "a rate must be more than zero"),
        ("rate =\u{a0}'1mbit'", "3: this line has a no-break space (U+00A0)"),
        ("rate = “1mbit”", "3: this line has a curly quote"),
        ("mtu = 1000\naddress = 'fd00::1'", "3: port.a.mtu: IPv6 needs at least 1280"),
        (
            "queue = { limit = 10, mark_at = 11 }",
            "3: port.a.queue.mark_at: 11 is not between 0 and 10",
        ),
        ("queue = { mark_at = 9, discard_at = 5 }", "`mark_at` (9 packets) is above `discard_at`"),
        ("queue.hysteresis = 1", "marking would never stop"),
        ("queue.priority.8.mark_at = 1", "a priority is a DSCP class"),
        ("streams.advise_at = [5, 5]", "each above the one before"),
        ("address = '10.0.1.2'", "3: port.a.address: 10.0.1.2 is already the `host` of port `a`"),
        ("streams.advise = true", "need an `address` to come from"),
        ("address = '127.0.0.1'", "not an address that a router may forward to"),
        ("routes = '10.1.1.1/8'", "did you mean 10.0.0.0/8?"),
        ("netns = '../x'", "neither a namespace's name nor an absolute path"),
        (
            "[port.b]\nhost = '10.0.1.3/24'",
            "4: port.b.host: 10.0.1.0/24 already routes to port `a`",
        ),
        ("[port.b]\nmtu = 1400", "3: port.b.host: nothing routes to this port"),
        ("[port.sixteen-letters-]", "3: port.sixteen-letters-: a port names its device"),
        ("rate = 20mbit", "knee.toml:3: "),
        ("queue = 'fifo'", "expected a table, whose keys are written `queue.KEY`"),
        ("[source.s]", "give this file to `knee sim`"),
        (
            "[[change]]\nat = '1s'\nport.b.rate = '1mbit'",
            "port.b: there is no such port; the ports are a",
        ),
    ];
    for (keys, expected) in cases {
        let error = read(&format!("{START}{keys}")).unwrap_err().to_string();
        assert!(error.starts_with("knee.toml:") && error.contains(expected), "{error}");
    }
    assert!(read("").unwrap_err().to_string().contains("there are no ports"));
    assert!(read("[ports.a]").unwrap_err().to_string().contains("did you mean `port`?"));
}

#[test]
fn another_kinds_key_is_a_warning() {
    let config =
        read(&format!("{START}queue = {{ kind = 'FIFO', mark_at = 3 }}\nrate = '1mbit'")).unwrap();
    let [warning] = config.warnings.try_into().unwrap();
    assert!(
        warning.starts_with("knee.toml:3: port.a.queue.mark_at: has no effect on a fifo queue")
    );
}

#[test]
fn numbers_may_have_quotes() {
    let keys = "mtu = 1400\nreorder = true\noverhead = 14\nqueue = { limit = 200, mark_at = 2.5 }";
    let quoted = "mtu = '1400'\nreorder = 'true'\noverhead = '14'\nqueue = { limit = '200', mark_at = '2.5' }";
    assert_eq!(
        read(&format!("{START}{keys}")).unwrap().router,
        read(&format!("{START}{quoted}")).unwrap().router
    );
}

#[test]
fn a_shaped_port_with_the_default_queue_stays_decbit_and_is_warned_of() {
    let config = read(&format!("{START}rate = '20mbit'")).unwrap();
    assert_eq!(config.router.ports[0].queue.kind.name(), "decbit");
    let [warning] = config.warnings.try_into().unwrap();
    assert!(
        warning.starts_with("knee.toml:1: port.a: ") && warning.contains("fq_codel"),
        "{warning}"
    );
    for keys in ["queue.kind = 'decbit'", "queue.mark_at = 1"] {
        assert_eq!(read(&format!("{START}rate = '20mbit'\n{keys}")).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn unequal_mtus_with_no_address_to_report_them_from_are_a_warning() {
    let ports = format!("{START}[port.b]\nhost = '10.0.2.2/24'\nmtu = 1400\n");
    let [warning] = read(&ports).unwrap().warnings.try_into().unwrap();
    assert!(
        warning.contains("port.b.mtu: longer IPv4 packets will be lost in silence"),
        "{warning}"
    );
    assert_eq!(read(&format!("{ports}address = '10.0.2.1'")).unwrap().warnings, [""; 0]);
}

#[test]
fn a_queue_with_no_rate_anywhere_is_a_warning() {
    let [warning] =
        read(&format!("{START}queue.kind = 'pie'")).unwrap().warnings.try_into().unwrap();
    assert!(warning.contains("no queue will form"));
}

#[test]
fn a_setting_for_a_misspelt_port_names_the_real_ones() {
    let mut document = Document::parse("knee.toml", START.into()).unwrap();
    document.set_all(&[parse_assignment("port.b.rate=1mbit").unwrap()]).unwrap();
    let error = ConfigFile.check(&document).unwrap_err().to_string();
    assert!(error.starts_with("port.b: there is no such port; the ports are a"), "{error}");

    document.set_all(&[parse_assignment("port.b.host=10.0.2.2/24").unwrap()]).unwrap();
    assert_eq!(ConfigFile.check(&document).unwrap().router.ports.len(), 2);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = format!("# caf\u{e9}\n{START}rate = '20 Mbit/s'\n");
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| {
        format!("{mark}{text}").encode_utf16().flat_map(unit).collect()
    };
    let forms: [Vec<u8>; 6] = [
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        text.chars().map(|c| c as u8).collect(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ];
    let clean = read(&text).unwrap();
    assert_eq!(clean.router.ports[0].line.mean_rate(), Some(Rate::mbit(20)));
    for form in forms {
        assert_eq!(read(&text::decode(form)).unwrap(), clean);
    }
    let latin1_value = text::decode([START.as_bytes(), b"netns = 'caf\xe9'"].concat());
    assert!(read(&latin1_value).unwrap_err().to_string().contains("save the file as UTF-8"));
}

#[test]
fn an_endless_file_is_refused() {
    let error = Document::load("/dev/zero".as_ref()).unwrap_err();
    assert_eq!(error.to_string(), "/dev/zero is larger than the limit of 16 MiB");
}

#[test]
fn the_shipped_scenarios_are_valid_for_both_drivers() {
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/scenarios")).unwrap() {
        let document = Document::load(&entry.unwrap().path()).unwrap();
        for driver in [scenario::Driver::Simulator, scenario::Driver::Live] {
            let scenario = scenario::Scenario::read(&document, driver).unwrap();
            let mut warnings = [scenario.warnings, scenario.default_queues].concat();
            warnings.retain(|it| !it.contains("command: has no effect in a simulation"));
            assert_eq!(warnings, [""; 0]);
        }
    }
}

#[test]
fn the_shipped_examples_are_valid() {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap();
    let files: Vec<_> =
        folder.map(|entry| entry.unwrap().path()).filter(|path| path.is_file()).collect();
    assert!(!files.is_empty());
    for path in files {
        assert_eq!(ConfigFile.check(&Document::load(&path).unwrap()).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn a_profile_gives_what_the_port_does_not_say() {
    let port = |keys: &str| read(&format!("{START}{keys}")).unwrap().router.ports[0].to_string();
    for (keys, line) in [
        ("profile = '3G'", "1.6 Mbit/s, fifo queue of 40 packets, 150 ms delay"),
        (
            "profile = 'slow-4g'\ndirection = 'up'",
            "750 kbit/s, fifo queue of 20 packets, 75 ms delay",
        ),
        ("profile = '3g'\nrate = '8mbit'", "8 Mbit/s, fifo queue of 200 packets, 150 ms delay"),
        ("profile = '3g'\nqueue.kind = 'pie'\ndelay = 0", "1.6 Mbit/s, pie queue of 1000 packets"),
    ] {
        assert_eq!(port(keys), format!("port a: {line}"));
    }
    profiles::PROFILES.iter().for_each(|profile| {
        assert!(port(&format!("profile = '{}'", profile.name)).contains("fifo"))
    });
    let error = read(&format!("{START}profile = 'cabel'")).unwrap_err().to_string();
    assert!(
        error.contains("3: port.a.profile") && error.contains("did you mean `cable`?"),
        "{error}"
    );
}
