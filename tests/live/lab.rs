//! A daemon, its hosts, and programs run on them.
//!
//! ```text
//! left 10.0.1.2, fd00:1::2 --- .1 [ knee ] .1 --- right 10.0.2.2, fd00:2::2
//! ```

use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub const KNEE: &str = env!("CARGO_BIN_EXE_knee");

/// Tests take turns, since each one's traffic would be noise to the others.
static TURN: Mutex<()> = Mutex::new(());

/// The usual two ports, with further keys for each.
pub fn two_ports(left: &str, right: &str) -> String {
    format!(
        "[port.left]\nnetns = '@left'\nhost = ['10.0.1.2/24', 'fd00:1::2/64']\n\
         address = ['10.0.1.1', 'fd00:1::1']\n{left}\n\
         [port.right]\nnetns = '@right'\nhost = ['10.0.2.2/24', 'fd00:2::2/64']\n\
         address = ['10.0.2.1', 'fd00:2::1']\n{right}\n"
    )
}

/// In commands and configs, `@name` is the test's own namespace or file of that name.
pub struct Lab {
    folder: TempDir,
    prefix: String,
    _turn: MutexGuard<'static, ()>,
}

impl Lab {
    pub fn new() -> Self {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let folder = tempfile::Builder::new().prefix("knee-").tempdir().unwrap();
        let prefix = format!("{}-", folder.path().file_name().unwrap().display());
        Self { folder, prefix, _turn: turn }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Whether the process whose id is in a file still runs.
    pub fn is_alive(&self, id_file: &str) -> bool {
        let status = fs::read_to_string(format!("/proc/{}/stat", self.read(id_file).trim()));
        status.is_ok_and(|status| !status.contains(") Z "))
    }

    /// Writes `NAME.toml`, whose socket is `NAME.sock`.
    pub fn configure(&self, name: &str, config: &str) {
        let control = format!("\n[control]\nsocket = {:?}\n", self.path(&format!("{name}.sock")));
        fs::write(self.path(&format!("{name}.toml")), config.replace('@', &self.prefix) + &control)
            .unwrap();
    }

    /// Makes the namespaces of a shipped config the test's own.
    pub fn with_own_names(&self, config: &str) -> String {
        config.replace("netns   = \"", &format!("netns = \"{}", self.prefix))
    }

    /// Starts the daemon called `knee`.
    pub fn start(&self, config: &str) -> Process {
        self.start_named("knee", config)
    }

    pub fn start_named(&self, name: &str, config: &str) -> Process {
        self.configure(name, config);
        let log = format!("{name}.log");
        let _ = fs::remove_file(self.path(&log));
        let mut daemon = self.spawn(&format!("knee run -c {name}.toml 2> {log}"));
        wait_until("the daemon to be ready", || {
            assert!(daemon.is_running(), "{}", self.read(&log));
            self.read(&log).contains("ready")
        });
        daemon
    }

    /// Starts one shell command in the lab's folder. `on left ...` runs it on that host.
    pub fn spawn(&self, command: &str) -> Process {
        Process(
            self.shell(&format!("exec {}", self.expand(command)))
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    /// The output of a script that a real user other than root runs, after root has run `set_up`.
    /// Mounts are private to the two.
    #[track_caller]
    pub fn run_as_nobody(&self, set_up: &str, script: &str) -> String {
        self.write("script", script);
        self.write(
            "as-nobody",
            format!(
                "mount -t tmpfs tmpfs /dev/net; mknod -m 666 /dev/net/tun c 10 200
                 chmod 777 .; mkdir -p bin; cp {KNEE} bin; {set_up}
                 exec setpriv --reuid nobody --regid nogroup --clear-groups \
                     env -i HOME=$PWD PATH=$PWD/bin:/usr/bin:/bin:/usr/sbin:/sbin sh -e script"
            ),
        );
        self.run("unshare --mount sh -e as-nobody")
    }

    pub fn try_run(&self, script: &str) -> Output {
        self.shell(&self.expand(script)).output().unwrap()
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let output = self.try_run(script);
        let [out, err] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "`{script}` failed:\n{out}{err}");
        out.into()
    }

    /// All the output of a script that must fail.
    #[track_caller]
    pub fn fail(&self, script: &str) -> String {
        let output = self.try_run(script);
        assert!(!output.status.success(), "`{script}` succeeded");
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.run(script)).unwrap()
    }

    pub fn stats(&self, port: &str) -> Value {
        self.json("knee stats --socket knee.sock --json")["ports"][port].take()
    }

    pub fn count(&self, port: &str, field: &str) -> u64 {
        self.stats(port)[field].as_u64().unwrap()
    }

    /// One of the counters of a host's kernel, by `nstat`'s name for it.
    pub fn kernel_count(&self, host: &str, counter: &str) -> u64 {
        let output = self.run(&format!("on {host} nstat -asz {counter}"));
        output.split_whitespace().nth(2).expect(&output).parse().unwrap()
    }

    /// All that a port and its device have dropped.
    pub fn dropped(&self, port: &str) -> u64 {
        let stats = self.stats(port);
        let reasons = stats["dropped"].as_object().unwrap().values();
        reasons.chain([&stats["kernel_dropped"]]).map(|count| count.as_u64().unwrap()).sum()
    }

    /// Starts a server on a host, and waits for it to listen on `port`.
    pub fn serve(&self, host: &str, command: &str, port: u16) -> Process {
        let server = self.spawn(&format!("on {host} {command}"));
        wait_until("a server", || {
            !self.run(&format!("on {host} ss -Hlntu sport = {port}")).is_empty()
        });
        server
    }

    /// The mean RTT from left to right, in milliseconds.
    pub fn ping(&self, options: &str) -> f64 {
        let output = self.run(&format!("on left ping -q {options} 10.0.2.2"));
        output.split(" = ").nth(1).unwrap().split('/').nth(1).unwrap().parse().unwrap()
    }

    /// Runs `work` on a host. The sockets that it opens stay there.
    pub fn inside<T: Send>(&self, host: &str, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}{host}", self.prefix)).unwrap();
        let enter_and_work = || {
            setns(&namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(enter_and_work).join().unwrap())
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// A socket on a host, with room for a burst.
    pub fn udp(&self, host: &str, address: &str) -> UdpSocket {
        let socket = self.inside(host, || UdpSocket::bind(address).unwrap());
        setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        socket
    }

    /// The test's namespaces that exist, without their prefix.
    pub fn namespaces(&self) -> Vec<String> {
        let entries = fs::read_dir("/run/netns").into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| {
            Some(entry.file_name().to_str()?.strip_prefix(&self.prefix)?.into())
        });
        let mut names: Vec<String> = names.collect();
        names.sort();
        names
    }

    fn expand(&self, script: &str) -> String {
        let script = match script.strip_prefix("on ") {
            Some(rest) => format!("ip netns exec @{rest}"),
            None => script.into(),
        };
        script.replace('@', &self.prefix)
    }

    fn shell(&self, script: &str) -> Command {
        let binaries = PathBuf::from(KNEE).parent().unwrap().to_owned();
        let path =
            format!("{}:{}:/usr/sbin:/sbin", binaries.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command.args(["-c", script]).current_dir(self.folder.path()).stdin(Stdio::null());
        command.env("PATH", path).env_remove("RUST_LOG").env_remove("KNEE_SOCKET");
        command
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for name in self.namespaces() {
            self.try_run(&format!("ip netns delete @{name}"));
        }
    }
}

/// A child that is ended when the test is.
pub struct Process(Child);

impl Process {
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// The most memory that it has had resident.
    pub fn peak_megabytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let kilobytes = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next();
        kilobytes.unwrap().parse::<u64>().unwrap() / 1000
    }

    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn end(mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("a process to end", || !self.is_running());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

pub fn sleep_secs(seconds: f64) {
    thread::sleep(Duration::from_secs_f64(seconds));
}

/// The shortest RTT in ping's output, in milliseconds.
#[track_caller]
pub fn least_ping(output: &str) -> f64 {
    output.split(" = ").nth(1).expect(output).split('/').next().unwrap().parse().unwrap()
}

/// Bytes in which a lost, repeated or swapped piece would show.
pub fn pattern(len: usize) -> Vec<u8> {
    (0u32..).flat_map(u32::to_be_bytes).take(len).collect()
}

/// The one that `scripts/test` has set up.
pub fn python() -> &'static str {
    const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/python/bin/python");
    assert!(fs::exists(PYTHON).unwrap(), "there is no {PYTHON}: run scripts/test once");
    PYTHON
}
