//! Finding a container's process, by asking Docker's or Podman's command line.

use std::io::ErrorKind;
use std::process::{Command, Output, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::sys::process;

const PATIENCE: Duration = Duration::from_secs(8);

pub fn process_of(name: &str) -> Result<u32> {
    let mut refusals = Vec::new();
    for engine in ["docker", "podman"] {
        match ask(engine, name)? {
            None => {}
            Some(Output { status, stdout, .. }) if status.success() => {
                let said = String::from_utf8_lossy(&stdout);
                let (container, id) = (said.trim().split_once(' '))
                    .and_then(|(container, id)| Some((container, id.parse().ok()?)))
                    .with_context(|| format!("{engine} gave no process id"))?;
                ensure!(id != 0, "the container {name:?} is not running");
                ensure!(
                    belongs_to(id, container),
                    "{engine} says that {name:?} is process {id}, but here that is not that container's. \
                     Run knee where the engine runs: not outside its virtual machine, as with Docker \
                     Desktop, nor on another host or in a container with its own process ids"
                );
                return Ok(id);
            }
            Some(Output { stderr, .. }) => {
                let said = String::from_utf8_lossy(&stderr).trim().replace(char::is_control, " ");
                refusals.push(format!("\n  {engine}: {said}"));
            }
        }
    }
    ensure!(
        !refusals.is_empty(),
        "neither docker nor podman is installed: name one of the container's processes instead"
    );
    bail!("cannot find the container {name:?}{}", refusals.concat())
}

/// Engines put a container's id in its cgroup's name, and in the source of its `/etc/hostname`.
fn belongs_to(process: u32, container: &str) -> bool {
    let read = |file| std::fs::read(format!("/proc/{process}/{file}")).unwrap_or_default();
    let (cgroups, mounts) = (read("cgroup"), read("mountinfo"));
    let is_its =
        |mount: &str| mount.split(' ').nth(3).is_some_and(|source| source.contains(container));
    String::from_utf8_lossy(&cgroups).contains(container)
        || String::from_utf8_lossy(&mounts).lines().any(is_its)
}

/// `None` if the engine is not installed.
fn ask(engine: &str, name: &str) -> Result<Option<Output>> {
    let mut command = Command::new(engine);
    command.args(["container", "inspect", "--format", "{{.Id}} {{.State.Pid}}", "--", name]);
    let mut child = match process::spawn(
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()),
    ) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        child => child.with_context(|| format!("cannot run {engine}"))?,
    };
    let start = Instant::now();
    while child.try_wait()?.is_none() {
        if start.elapsed() > PATIENCE {
            child.kill().and_then(|()| child.wait())?;
            bail!("{engine} did not answer in {PATIENCE:?}");
        }
        sleep(Duration::from_millis(5));
    }
    Ok(Some(child.wait_with_output()?))
}
