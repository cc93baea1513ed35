//! Gaining the privilege to make namespaces without being root, and giving privilege up.

use std::fs;
use std::sync::OnceLock;

use anyhow::{Result, anyhow};
use caps::{CapSet, Capability};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use nix::unistd::{getegid, geteuid};

/// Kernel parameters that forbid user namespaces: path, forbidding value, and one that allows.
const RESTRICTIONS: [(&str, &str, &str); 3] = [
    ("kernel/apparmor_restrict_unprivileged_userns", "1", "0"),
    ("kernel/unprivileged_userns_clone", "0", "1"),
    ("user/max_user_namespaces", "0", "10000"),
];

/// What commands keep in a user namespace, so that they may ping, capture, choose cubic, change
/// their own network and enter another. None of it counts outside that namespace.
const PASSED_ON: [Capability; 4] = [
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_RAW,
    Capability::CAP_NET_BIND_SERVICE,
    Capability::CAP_SYS_ADMIN,
];

static USUAL_FILE_LIMITS: OnceLock<(rlim_t, rlim_t)> = OnceLock::new();

pub fn can_make_namespaces() -> bool {
    let has = |capability| caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false);
    has(Capability::CAP_SYS_ADMIN) && has(Capability::CAP_NET_ADMIN)
}

/// Enters a user namespace unless the process is privileged already. It must have one thread.
pub fn gain() -> Result<()> {
    if can_make_namespaces() {
        return Ok(());
    }
    // Read first: inside the new namespace some of them have other values.
    let remedy = remedy(|name| fs::read_to_string(format!("/proc/sys/{name}")).ok());
    let is_root = geteuid().is_root();
    enter_user_namespace().map_err(|error| match is_root {
        true => anyhow!(
            "knee needs CAP_SYS_ADMIN and CAP_NET_ADMIN, which root lacks here, or else a user \
             namespace, and cannot make one ({error}): in Docker, add \
             `--cap-add SYS_ADMIN --cap-add NET_ADMIN --device /dev/net/tun`. As for the user namespace, {remedy}"
        ),
        false => anyhow!(
            "without root knee needs a user namespace, and cannot make one ({error}): {remedy}"
        ),
    })
}

/// Each port takes up to five descriptors, and the usual soft limit is 1,024.
pub fn allow_many_files() {
    // If this fails, so will the port that finds no descriptor, with a clearer error.
    let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(usual, most)| {
        USUAL_FILE_LIMITS.get_or_init(|| (usual, most));
        setrlimit(Resource::RLIMIT_NOFILE, most, most)
    });
}

/// Undoes [`allow_many_files`] in a child, which may use `select`. It is async-signal-safe.
pub(super) fn restore_file_limit() {
    if let Some(&(usual, most)) = USUAL_FILE_LIMITS.get() {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, usual, most);
    }
}

/// Gives up, for good, every capability of the calling thread but `kept`.
pub fn keep_only(kept: &[Capability]) -> Result<()> {
    prctl::set_no_new_privs()?;
    let mut permitted = caps::read(None, CapSet::Permitted)?;
    permitted.retain(|capability| kept.contains(capability));
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &permitted)?;
    Ok(caps::set(None, CapSet::Permitted, &permitted)?)
}

/// Runs `work` on a thread that has only `kept`, as will any thread that it starts.
pub fn with_only<T: Send>(
    kept: &[Capability],
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    super::thread::run_apart(|| keep_only(kept).and_then(|()| work()))
}

/// Whether the calling thread had a capability, and has given it up.
pub fn has_given_up(capability: Capability) -> bool {
    let has = |set| caps::has_cap(None, set, capability).unwrap_or(false);
    geteuid().is_root() && has(CapSet::Bounding) && !has(CapSet::Permitted)
}

/// Whether `check` passes when the calling thread goes without some capabilities.
pub fn works_without(capabilities: &[Capability], check: impl FnOnce() -> bool + Send) -> bool {
    let drop = |&capability| caps::drop(None, CapSet::Effective, capability).is_ok();
    let attempt = || capabilities.iter().all(drop) && check();
    std::thread::scope(|scope| scope.spawn(attempt).join().unwrap_or(false))
}

/// What to do about a capability that is missing.
pub fn how_to_get(capability: Capability) -> String {
    match geteuid().is_root() {
        true => format!(
            "that needs {capability}, which root lacks here; in Docker, add `--cap-add {}`",
            capability.to_string().trim_start_matches("CAP_")
        ),
        false => format!("that needs {capability}, so run as root"),
    }
}

/// The user keeps their own ids inside, since some programs refuse to run as root.
fn enter_user_namespace() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    pass_on()
}

/// Lets the commands that this process runs keep [`PASSED_ON`].
pub(super) fn pass_on() -> Result<()> {
    for capability in PASSED_ON {
        caps::raise(None, CapSet::Inheritable, capability)?;
        caps::raise(None, CapSet::Ambient, capability)?;
    }
    Ok(())
}

/// Undoes [`pass_on`], for the commands that the calling thread runs.
pub fn pass_nothing_on() -> Result<()> {
    Ok(caps::clear(None, CapSet::Inheritable)?)
}

pub fn passes_any_on() -> bool {
    caps::read(None, CapSet::Ambient).is_ok_and(|set| !set.is_empty())
}

fn remedy(read_sysctl: impl Fn(&str) -> Option<String>) -> String {
    for (path, forbidding, allowing) in RESTRICTIONS {
        if read_sysctl(path).is_some_and(|value| value.trim() == forbidding) {
            let name = path.replace('/', ".");
            let run = match name.contains("apparmor") {
                true => "Install the .deb, whose AppArmor profile allows /usr/bin/knee. Or run",
                false => "Run",
            };
            return format!(
                "{name} is {forbidding}. {run} knee with sudo, or first run `sudo sysctl {name}={allowing}`"
            );
        }
    }
    "a container or sandbox may forbid it. Run knee with sudo, or start the container with `--privileged`".into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ubuntus_restriction_is_named_with_its_remedy() {
        let remedy =
            remedy(|name| Some(if name.starts_with("user") { "9000\n" } else { "1\n" }.into()));
        assert!(
            remedy.contains("sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0"),
            "{remedy}"
        );
    }
}
