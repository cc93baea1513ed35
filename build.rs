//! Tells a release build which commit it is made from.

use std::process::Command;

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // Any other build would be made again after each commit, for no change to its code.
    let is_release = std::env::var("PROFILE").is_ok_and(|profile| profile == "release");
    // An unpacked crate may lie inside someone else's repository.
    if !is_release || git(&["rev-parse", "--show-prefix"]).is_none_or(|prefix| !prefix.is_empty()) {
        return;
    }
    let watched = ["HEAD", "logs/HEAD"].map(|file| git(&["rev-parse", "--git-path", file]));
    for path in watched.into_iter().flatten().chain(["src".into(), "config".into()]) {
        println!("cargo::rerun-if-changed={path}");
    }
    if let Some(commit) = git(&["describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]) {
        println!("cargo::rustc-env=KNEE_COMMIT={commit}");
    }
}
