//! A certificate authority for tenants' web sites, by OpenSSL.

use std::path::PathBuf;
use std::process::Command;

use crate::{Lab, Outcome};

pub struct Authority {
    lab: Lab,
    name: String,
}

impl Authority {
    pub fn new(lab: &Lab, name: &str) -> Self {
        let authority = Self { lab: lab.clone(), name: name.into() };
        authority.request(name, &[]);
        authority
    }

    /// The file of its own certificate.
    pub fn file(&self) -> PathBuf {
        self.lab.path(format!("{}.crt", self.name))
    }

    /// Makes a certificate for some DNS names, and gives it with its key as one PEM text.
    pub fn issue(&self, names: &[&str]) -> String {
        let alternatives = Vec::from_iter(names.iter().map(|name| format!("DNS:{name}"))).join(",");
        let [certificate, key] = ["crt", "key"].map(|ending| format!("{}.{ending}", self.name));
        let names = format!("subjectAltName={alternatives}");
        self.request(
            "site",
            &["-CA", &certificate, "-CAkey", &key, "-addext", &names, "-addext", "basicConstraints=CA:FALSE"],
        )
    }

    fn request(&self, name: &str, more: &[&str]) -> String {
        let [certificate, key] = ["crt", "key"].map(|ending| self.lab.path(format!("{name}.{ending}")));
        let mut openssl = Command::new("openssl");
        openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2".split(' '));
        openssl.args(["-subj", &format!("/CN={name}"), "-out"]).arg(&certificate).arg("-keyout").arg(&key);
        Outcome::of(openssl.args(more).current_dir(self.lab.path(""))).stdout();
        [certificate, key].map(|file| std::fs::read_to_string(file).expect("OpenSSL's output")).concat()
    }
}
