//! An etcd cluster on a namespace's loopback, as the store of several controllers.

use std::sync::Mutex;

use nix::sys::signal::Signal;

use crate::{Namespace, Outcome, Process};

pub struct Etcd {
    namespace: Namespace,
    members: Vec<Mutex<Option<Process>>>,
    has_tls: bool,
}

impl Etcd {
    pub fn new(namespace: &Namespace, members: usize) -> Self {
        Self::started(namespace, members, false)
    }

    /// Starts one member that serves TLS with the certificate in the lab's directory `etcd-tls`. It asks clients for a
    /// certificate from the same authority.
    pub fn with_tls(namespace: &Namespace) -> Self {
        Self::started(namespace, 1, true)
    }

    fn started(namespace: &Namespace, members: usize, has_tls: bool) -> Self {
        let members = (0..members).map(|_| Mutex::default()).collect();
        let etcd = Self { namespace: namespace.clone(), members, has_tls };
        (0..etcd.members.len()).for_each(|member| etcd.start(member));
        etcd.await_health();
        etcd
    }

    pub fn urls(&self) -> Vec<String> {
        let scheme = if self.has_tls { "https" } else { "http" };
        (0..self.members.len()).map(|member| format!("{scheme}://127.0.0.1:{}", 2370 + member)).collect()
    }

    fn tls_flags(&self, flags: [&str; 3]) -> Vec<String> {
        let file =
            |(flag, name)| format!("--{flag}={}", self.namespace.lab.path("etcd-tls").join(name).display());
        flags.into_iter().zip(["ca.pem", "cert.pem", "key.pem"]).filter(|_| self.has_tls).map(file).collect()
    }

    pub fn start(&self, member: usize) {
        self.start_with(member, &[]);
    }

    /// Restarts the cluster with a quota below what it holds, and makes it raise its alarm.
    pub fn exceed_quota(&self) {
        self.restart_with(&["--quota-backend-bytes=4096"]);
        assert!(self.control("put filler x").refusal().contains("database space exceeded"));
    }

    pub fn lift_quota(&self) {
        self.restart_with(&[]);
        self.control("alarm disarm").stdout();
    }

    fn restart_with(&self, flags: &[&str]) {
        for member in 0..self.members.len() {
            self.kill(member);
            self.start_with(member, flags);
        }
        crate::eventually("etcd answers", || self.control("get filler").succeeded());
    }

    fn start_with(&self, member: usize, flags: &[&str]) {
        let peer = |member: usize| format!("http://127.0.0.1:{}", 2380 + member);
        let cluster: Vec<_> = (0..self.members.len()).map(|it| format!("etcd{it}={}", peer(it))).collect();
        let (name, url, mut command) =
            (format!("etcd{member}"), &self.urls()[member], self.namespace.command("etcd"));
        command.args([
            "--name",
            &name,
            "--initial-cluster",
            &cluster.join(","),
            "--logger=zap",
            "--log-level=error",
        ]);
        command.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
        command.args(["--listen-peer-urls", &peer(member), "--initial-advertise-peer-urls", &peer(member)]);
        command.args(self.tls_flags(["trusted-ca-file", "cert-file", "key-file"]));
        command.args(self.has_tls.then_some("--client-cert-auth"));
        command.args(flags).arg("--data-dir").arg(self.namespace.lab.path(&name));
        let process = self.namespace.spawn(&mut command, &format!("{name}.log"));
        *self.members[member].lock().expect("the process") = Some(process);
    }

    pub fn kill(&self, member: usize) {
        self.members[member]
            .lock()
            .expect("the process")
            .take()
            .expect("a running member")
            .stop(Signal::SIGKILL);
    }

    /// Waits until every member answers.
    pub fn await_health(&self) {
        crate::eventually("etcd is healthy", || self.control("endpoint health").succeeded());
    }

    /// Runs `etcdctl` with words that have no spaces.
    pub fn control(&self, words: &str) -> Outcome {
        self.etcdctl(words.split(' '))
    }

    pub fn put(&self, key: &str, value: &str) {
        self.etcdctl(["put", "--", key, value]).stdout();
    }

    fn etcdctl<'a>(&self, words: impl IntoIterator<Item = &'a str>) -> Outcome {
        let mut command = self.namespace.command("etcdctl");
        command.args(["--endpoints", &self.urls().join(",")]).args(self.tls_flags(["cacert", "cert", "key"]));
        Outcome::of(command.args(words))
    }

    /// etcd's revision, which rises with each write.
    pub fn revision(&self) -> u64 {
        let answer: serde_json::Value =
            serde_json::from_str(&self.control("get - -w json").stdout()).expect("JSON");
        answer["header"]["revision"].as_u64().expect("a revision")
    }
}
