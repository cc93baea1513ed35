//! `knee grade`, with real senders that are sound and that are not.

use serde_json::Value;

use crate::lab::Lab;

const IPERF: &str = "--server 'iperf3 -s' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER -t 30";

/// The exit status, and the cases.
fn grade(lab: &Lab, flags: &str, iperf: &str) -> (Option<i32>, Vec<Value>) {
    let output = lab.try_run(&format!("knee grade --json {flags} {IPERF} {iperf}'"));
    let json: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    (output.status.code(), json["cases"].as_array().unwrap().clone())
}

fn assert_passes(case: &Value) {
    let mut figures = case["figures"].as_object().unwrap().values();
    assert!(
        case["verdict"] == "pass" && figures.all(|figure| figure["value"].is_number()),
        "{case}"
    );
}

#[test]
fn a_download_by_cubic_fails_nothing_and_is_given_in_every_form() {
    let lab = Lab::new();
    let flags =
        "--case backs-off --case heeds-ce --case l4s --tcp-ecn --junit out.xml --report out.html";
    let (status, cases) = grade(&lab, flags, "-C cubic -R");
    assert_eq!((status, &cases[2]["verdict"]), (Some(0), &"skip".into()));
    cases[..2].iter().for_each(assert_passes);
    let kept = &cases[1]["figures"]["kept"];
    assert!(
        [&kept["value"], &kept["cubic"]]
            .iter()
            .all(|kept| kept.as_f64().is_some_and(|kept| kept < 20.0)),
        "{kept}"
    );
    assert!(
        lab.read("out.xml").contains(r#"tests="3""#)
            && lab.read("out.xml").contains("does not send ECT(1)")
    );
    assert!(lab.read("out.html").contains("Backing off under overload"));
}

#[test]
fn a_verdict_does_not_depend_on_how_long_the_server_or_the_client_takes_to_start() {
    let lab = Lab::new();
    let json = lab.json(
        "knee grade --json --no-cubic --case black-hole --case start-up --case late-start \
         --server 'sleep 1.7; iperf3 -s' -- sh -c 'sleep 5; iperf3 -c $KNEE_PEER -t 30 -C cubic' 2> /dev/null",
    );
    json["cases"].as_array().unwrap().iter().for_each(assert_passes);
    let value = |case: usize, figure: &str| {
        json["cases"][case]["figures"][figure]["value"].as_f64().unwrap()
    };
    assert!(
        value(0, "before") > 700.0 && value(0, "kept") < 5.0 && value(1, "time") < 1.0,
        "{json}"
    );
}

#[test]
fn each_fault_fails_the_case_that_is_meant_for_it() {
    let lab = Lab::new();
    let flags = "--no-cubic --case backs-off --case heeds-ce --tcp-ecn";
    let (status, flood) = grade(&lab, flags, "-u -b 12M");
    assert_eq!(
        (status, &flood[0]["verdict"], &flood[1]["verdict"]),
        (Some(1), &"fail".into(), &"skip".into())
    );
    let loss = flood[0]["figures"]["loss"]["value"].as_f64().unwrap();
    assert!(
        (90.0..93.0).contains(&loss)
            && flood[0]["sentence"].as_str().unwrap().contains("RFC 8085 §3.1 says that it SHOULD"),
        "{loss}"
    );
    // Linux's BBR sends ECT when its host asks for ECN, and ignores the marks.
    let (status, deaf) = grade(&lab, flags, "-C bbr");
    assert_eq!((status, &deaf[1]["verdict"]), (Some(1), &"fail".into()));
    assert_passes(&deaf[0]);
}

#[test]
fn a_program_that_sends_too_little_or_fails_is_said_to() {
    let lab = Lab::new();
    let (status, cases) = grade(&lab, "--quick", "-b 100K");
    assert!(status == Some(1) && cases.len() > 5);
    let (status, cases) = grade(&lab, "--case l4s --strict", "");
    assert!(status == Some(0) && cases[0]["applies"] == false);
    let (status, cases) = grade(&lab, "--quick", "-t 1 -b 1M");
    assert_eq!(status, Some(1));
    assert!(cases.iter().all(|case| case["verdict"] == "skip"
        && case["sentence"].as_str().unwrap().contains("too little")));
    assert!(
        lab.fail("knee grade --server true -- sh -c 'echo it broke; exit 3'").contains("it broke")
    );
}

#[test]
fn a_printed_case_is_a_scenario_that_can_be_changed_and_the_shards_cover_the_suite() {
    let lab = Lab::new();
    lab.run("knee grade --print policer > mine.toml && knee sim mine.toml");
    let names = |flags: &str| {
        lab.run(&format!(
            "knee grade --list --add mine.toml {flags} | tail -n +2 | cut -d ' ' -f 1"
        ))
    };
    let sorted = |text: String| {
        Vec::from_iter(std::collections::BTreeSet::from_iter(text.lines().map(String::from)))
    };
    let parts = names("--shard 1/2") + &names("--shard 2/2");
    assert!(parts.lines().count() == 22 && sorted(parts) == sorted(names("")));
    let error =
        lab.fail("sed -i s/warn_above/fail_above/ mine.toml; knee grade --list --case mine.toml");
    assert!(error.contains("grade.figure.loss.rfc"), "{error}");
}
