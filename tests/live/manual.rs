//! The manual, as it is printed. Its pages are read when the tests run.
//!
//! A page's `sh` blocks run in order in one folder. A block that needs more names what runs it, as
//! in `sh compose`, or starts with a comment that says why nothing does.

use std::fs;
use std::path::{Path, PathBuf};

use crate::lab::{Lab, python};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const NOT_RUN: &str = "# Not run by the tests: ";
/// Each name that a block may have, and the file that runs it.
const RUN_ELSEWHERE: [(&str, &str); 3] = [
    ("compose", "tests/live/compose.rs"),
    ("container", "tests/live/engines.rs"),
    ("package", "scripts/test-packages"),
];
/// A machine with a device and a web server, and no way out. Its `sudo` stands for the reader too,
/// who stops a command that would run for ever.
const STAGE: &str = r#"
mount -t tmpfs tmpfs /run; ip link set lo up; ip link add eth0 up type veth peer name modem
ip link set modem up; ip address add 192.0.2.2/24 dev eth0
mkdir bin site; echo hello > site/index.html; busybox httpd -f -p 3000 -h site > /dev/null 2>&1 &
trap "kill $!" EXIT
printf '#!/bin/sh\nexec timeout --preserve-status 3 "$@"\n' > bin/sudo; chmod +x bin/sudo
export PATH=$PWD/bin:$PATH KNEE_BINARY=$(command -v knee) no_proxy='*'
for block in block-*; do sh -ex "$block"; done
"#;

struct Block {
    /// All that follows its opening fence.
    kind: String,
    text: String,
}

pub fn page(name: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(name)).unwrap()
}

pub fn blocks(name: &str, kind: &str) -> Vec<String> {
    all_blocks(&page(name)).filter(|block| block.kind == kind).map(|block| block.text).collect()
}

fn all_blocks(page: &str) -> impl Iterator<Item = Block> {
    page.split("```").skip(1).step_by(2).map(|block| {
        let (kind, text) = block.split_once('\n').unwrap();
        Block { kind: kind.into(), text: text.into() }
    })
}

fn prose(page: &str) -> String {
    page.split("```").step_by(2).collect()
}

fn files(pattern: &str) -> impl Iterator<Item = PathBuf> {
    glob::glob(&format!("{ROOT}/{pattern}")).unwrap().map(Result::unwrap)
}

fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let paths = files("README.md").chain(files("docs/*.md"));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
}

fn commands_of(page: &str) -> impl Iterator<Item = String> {
    let is_run = |block: &Block| block.kind == "sh" && !block.text.starts_with(NOT_RUN);
    all_blocks(page).filter(is_run).map(|block| block.text)
}

fn run(name: &str) {
    let (lab, commands) = (Lab::new(), Vec::from_iter(commands_of(&page(name))));
    assert!(!commands.is_empty());
    for (place, text) in commands.iter().enumerate() {
        lab.write(&format!("block-{place:02}"), text);
    }
    lab.write("stage", STAGE);
    let tools = Path::new(python()).parent().unwrap().display();
    lab.run(&format!(
        "cp -r '{ROOT}/config' .; PATH=$PATH:{tools} unshare --net --mount sh -e stage"
    ));
}

macro_rules! pages_with_commands {
    ($($test:ident: $page:literal),*) => {
        const PAGES_THAT_ARE_RUN: &[&str] = &[$($page),*];
        $(#[test] fn $test() { run($page) })*
    };
}

pages_with_commands! {
    the_readme_works: "README.md",
    fixing_a_line_works: "docs/gateway.md",
    testing_a_program_works: "docs/programs.md",
    testing_a_cluster_works: "docs/cluster.md",
    developing_a_transport_works: "docs/transport.md",
    teaching_works: "docs/teaching.md",
    the_commands_of_control_work: "docs/control.md",
    the_commands_of_scenarios_work: "docs/scenarios.md"
}

#[test]
fn every_block_is_run_or_says_that_it_is_not() {
    let lab = Lab::new();
    for (path, page) in pages() {
        let is_run = PAGES_THAT_ARE_RUN.iter().any(|name| path.ends_with(name));
        assert!(is_run || commands_of(&page).count() == 0, "nothing runs {}", path.display());
        for Block { kind, text } in all_blocks(&page) {
            let runner = RUN_ELSEWHERE.iter().find(|(name, _)| kind == format!("sh {name}"));
            match (&*kind, runner) {
                (_, Some((_, file))) => assert!(self::page(file).contains(&kind), "{text}"),
                ("sh", _) => {}
                // One is the demo, which the gateway's page runs, and the other is these tests.
                ("sh setup", _) => {
                    assert!(path.ends_with("README.md") && text.lines().count() == 2)
                }
                ("text", _) => assert!(!text.lines().any(|it| it.starts_with("knee ")), "{text}"),
                ("yaml", _) => assert!(text.starts_with(NOT_RUN), "{text}"),
                ("python" | "rust", _) => assert!(path.ends_with("programs.md"), "{text}"),
                ("toml", _) => {
                    lab.write("example.toml", text);
                    lab.run("knee check example.toml");
                }
                _ => panic!("{}: nothing runs a block of {kind:?}", path.display()),
            }
        }
    }
}

#[test]
fn every_flag_in_the_text_is_one_that_its_command_has() {
    let (lab, mut flags) = (Lab::new(), 0);
    for (_, page) in pages() {
        for code in prose(&page).split('`').skip(1).step_by(2) {
            let Some(command) = code.trim_start_matches("sudo ").strip_prefix("knee ") else {
                continue;
            };
            let mut words = command.split_whitespace().take_while(|word| *word != "--");
            let help = lab.run(&format!("knee help {}", words.next().unwrap().replace("help", "")));
            for flag in words.filter(|word| word.starts_with("--")) {
                let both_ways = flag.replace("--up-", "--").replace("--down-", "--");
                assert!(help.contains(flag) || help.contains(&both_ways), "{code}");
                flags += 1;
            }
        }
    }
    assert!(flags > 20);
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    let mut broken = Vec::new();
    for (path, page) in pages() {
        for link in prose(&page).split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let text = fs::read_to_string(&target).unwrap_or_default();
            let has_place = text.lines().any(|it| it.starts_with('#') && anchor(it) == place);
            if !link.starts_with("https:") && !(target.exists() && (place.is_empty() || has_place))
            {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    for source in files("src/**/*.rs") {
        let text = fs::read_to_string(&source).unwrap();
        for name in text.split("docs/").skip(1).filter_map(|rest| Some(rest.split_once(".md")?.0)) {
            if !Path::new(&format!("{ROOT}/docs/{name}.md")).exists() {
                broken.push(format!("{}: {name}", source.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn each_claim_of_the_threat_model_names_a_test() {
    let sources = files("src/**/*.rs").chain(files("tests/live/*.rs"));
    let code = String::from_iter(sources.map(|path| fs::read_to_string(path).unwrap()));
    let model = page("docs/security.md");
    let claims = Vec::from_iter(
        model.lines().filter(|row| row.starts_with("| ") && !row.contains("could try to")),
    );
    assert!(claims.len() > 10);
    for claim in claims {
        let tests = claim.split_once("<!-- ").expect(claim).1.split_once(" -->").unwrap().0;
        for test in tests.split(' ') {
            assert!(code.contains(&format!("fn {test}(")), "{test}");
        }
    }
}
