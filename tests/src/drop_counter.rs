//! Checks that traffic is denied: each sends a packet, waits until its drop is counted, and sees that no answer came.

use std::io::{ErrorKind, Read, Write};

use crate::{Attempt, Echo, Host, Namespace, eventually};

/// A counter that rises when a packet is dropped at one place, for one reason.
pub struct DropCounter<'a> {
    name: String,
    read: Box<dyn Fn() -> u64 + 'a>,
}

impl Host {
    /// The counter `name`, such as `DropAclRuleIn`, of a resource in this node's status.
    pub fn drops<'a>(&'a self, resource: &str, name: &'a str) -> DropCounter<'a> {
        let resource = resource.to_owned();
        DropCounter::new(&format!("{name} of {resource}"), move || self.status().counter(&resource, name))
    }
}

impl<'a> DropCounter<'a> {
    /// Any counter, such as one of nftables. `name` is for the message of a failure.
    pub fn new(name: &str, read: impl Fn() -> u64 + 'a) -> Self {
        Self { name: name.into(), read: Box::new(read) }
    }

    /// Runs `send`, and waits until the counter has risen.
    #[track_caller]
    pub fn during<T>(&self, send: impl FnOnce() -> T) -> T {
        let before = (self.read)();
        let sent = send();
        eventually(&format!("{} counts a drop", self.name), || (self.read)() > before);
        sent
    }

    /// Asserts that the packet of `attempt` is dropped here. The sender may get an ICMP error.
    #[track_caller]
    pub fn attempt(&self, from: &Namespace, attempt: impl FnOnce(&Namespace) -> Attempt) -> Attempt {
        // A packet for a neighbour that has not answered would only join a queue, and so reach no counter.
        from.ip("neighbour flush nud incomplete");
        let attempt = self.during(|| attempt(from));
        assert!(!attempt.is_answered(), "{} has risen, but {} got an answer", self.name, from.name);
        attempt
    }

    /// Asserts that a new TCP connection is dropped here, and that its opener hears nothing.
    #[track_caller]
    pub fn connection(&self, from: &Namespace, address: &str) {
        let attempt = self.attempt(from, |from| from.attempt_connection(address));
        assert!(attempt.is_silent(), "{} got an ICMP error for {address}", from.name);
    }

    /// Asserts that a UDP datagram of `length` bytes is dropped here.
    #[track_caller]
    pub fn datagram(&self, from: &Namespace, address: &str, length: usize) {
        self.attempt(from, |from| from.attempt_datagram(address, &vec![0; length]));
    }

    /// Asserts that a ping is dropped here. `arguments` are those of [`Namespace::attempt_ping`].
    #[track_caller]
    pub fn ping(&self, from: &Namespace, arguments: &str) -> Attempt {
        self.attempt(from, |from| from.attempt_ping(arguments))
    }

    /// Asserts that the next byte of an open connection is dropped here. [`Echo::resumes`] waits for its echo.
    #[track_caller]
    pub fn stream(&self, Echo(stream): &Echo) {
        self.during(|| (&*stream).write_all(&[0]).expect("an open connection"));
        let echo = stream.set_nonblocking(true).and((&*stream).read(&mut [0]));
        stream.set_nonblocking(false).expect("a socket");
        assert_eq!(echo.map_err(|error| error.kind()), Err(ErrorKind::WouldBlock), "{stream:?} is not cut");
    }
}
