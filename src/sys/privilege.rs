//! Gaining the privilege to make namespaces without being root, and giving privilege up.

use std::{fs, io};

use anyhow::{Result, anyhow};
use caps::{CapSet, Capability};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{getegid, geteuid};

/// Kernel parameters that forbid user namespaces: path, forbidding value, and one that allows.
const RESTRICTIONS: [(&str, &str, &str); 3] = [
    ("kernel/apparmor_restrict_unprivileged_userns", "1", "0"),
    ("kernel/unprivileged_userns_clone", "0", "1"),
    ("user/max_user_namespaces", "0", "10000"),
];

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
    enter_user_namespace().map_err(|error| {
        anyhow!("without root knee needs a user namespace, and cannot make one ({error}): {remedy}")
    })
}

/// Each port takes up to five descriptors, and the usual soft limit is 1,024.
pub fn allow_many_files() {
    // If this fails, so will the port that finds no descriptor, with a clearer error.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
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

/// Whether `check` passes when the calling thread goes without a capability.
pub fn works_without(capability: Capability, check: impl FnOnce() -> bool + Send) -> bool {
    let attempt = || caps::drop(None, CapSet::Effective, capability).is_ok() && check();
    std::thread::scope(|scope| scope.spawn(attempt).join().unwrap_or(false))
}

/// The user is root inside, so that commands run there may ping, capture and choose cubic.
fn enter_user_namespace() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

fn remedy(read_sysctl: impl Fn(&str) -> Option<String>) -> String {
    for (path, forbidding, allowing) in RESTRICTIONS {
        if read_sysctl(path).is_some_and(|value| value.trim() == forbidding) {
            let name = path.replace('/', ".");
            return format!(
                "{name} is {forbidding}. Run knee with sudo, or first run `sudo sysctl {name}={allowing}`"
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
