//! Finding containers and their processes, by asking Docker's or Podman's command line.

use std::io::{ErrorKind, Read, Seek};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::sys::process;

const ENGINES: [&str; 2] = ["docker", "podman"];
const ENGINE_TIMEOUT: Duration = Duration::from_secs(8);
const COMPOSE_LABEL: &str = "com.docker.compose";

/// A running container of a Compose project.
pub struct Member {
    pub container: String,
    pub service: String,
    /// Among the service's containers, from 1.
    pub number: String,
}

pub fn process_of(name: &str) -> Result<u32> {
    let question = ["container", "inspect", "--format", "{{.Id}} {{.State.Pid}}", "--", name];
    let (engine, said) =
        ask_any(&question).with_context(|| format!("cannot find the container {name:?}"))?;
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
    Ok(id)
}

pub fn members_of(project: &str) -> Result<Vec<Member>> {
    let filter = format!("label={COMPOSE_LABEL}.project={project}");
    let (engine, ids) = ask_any(&["ps", "--quiet", "--filter", &filter])
        .with_context(|| format!("cannot find a running container of the project {project:?}"))?;
    let label = |name| format!(r#"{{{{index .Config.Labels "{COMPOSE_LABEL}.{name}"}}}}"#);
    let format = format!("{{{{.Name}}}} {} {}", label("service"), label("container-number"));
    let question = ["container", "inspect", "--format", &format, "--"];
    let question = Vec::from_iter(question.into_iter().chain(ids.split_whitespace()));
    let [lines, _] = ask(engine, &question)?.unwrap_or_default();
    let member = |line: &str| {
        let mut words = line.trim_start_matches('/').split(' ').map(String::from);
        Some(Member { container: words.next()?, service: words.next()?, number: words.next()? })
    };
    let mut members = Vec::from_iter(lines.lines().filter_map(member));
    members.sort_by(|a, b| a.container.cmp(&b.container));
    Ok(members)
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

/// The first engine that has an answer, and that answer.
fn ask_any(question: &[&str]) -> Result<(&'static str, String)> {
    let mut refusals = Vec::new();
    for engine in ENGINES {
        match ask(engine, question)? {
            None => {}
            Some([said, _]) if !said.trim().is_empty() => return Ok((engine, said)),
            Some([_, refusal]) => {
                let refusal =
                    Some(refusal.trim()).filter(|it| !it.is_empty()).unwrap_or("there is none");
                refusals.push(format!("\n  {engine}: {}", refusal.replace(char::is_control, " ")));
            }
        }
    }
    ensure!(
        !refusals.is_empty(),
        "neither docker nor podman is installed: name one of the container's processes instead"
    );
    bail!(refusals.concat())
}

/// Its output and its errors, or `None` if it is not installed. Its status is not needed, since the
/// thread that reaps orphans may have taken that.
fn ask(engine: &str, question: &[&str]) -> Result<Option<[String; 2]>> {
    let (mut command, mut files) =
        (Command::new(engine), [tempfile::tempfile()?, tempfile::tempfile()?]);
    command.args(question).stdin(Stdio::null());
    let mut child =
        match process::spawn(command.stdout(files[0].try_clone()?).stderr(files[1].try_clone()?)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            child => child.with_context(|| format!("cannot run {engine}"))?,
        };
    let start = Instant::now();
    while let Ok(None) = child.try_wait() {
        if start.elapsed() > ENGINE_TIMEOUT {
            child.kill().and_then(|()| child.wait())?;
            bail!("{engine} did not answer in {ENGINE_TIMEOUT:?}");
        }
        sleep(Duration::from_millis(5));
    }
    let mut texts = [String::new(), String::new()];
    for (file, text) in files.iter_mut().zip(&mut texts) {
        file.rewind().and_then(|()| file.read_to_string(text))?;
    }
    Ok(Some(texts))
}
