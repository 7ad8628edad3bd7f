//! Tests with real workloads: containers by podman with CNI or netavark, and a guest by libvirt and its hook.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use southd_lab::*;

use crate::diagnosis::ask;

/// `HostLab::two_hosts`, and the NIC `new` at 10.1.1.9 and fd00:1::9, which has no port. `db` says its name at port 80.
fn start_lab(source: Source, server: &str) -> HostLab {
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, source);
    lab.change(|goal| {
        goal.nic("new", server, "red", &["10.1.1.9", "fd00:1::9"]).set_nic(
            "new",
            "privateMacAddress",
            "02000000AA09",
        )
    });
    lab.vm("db").serve_whoami("db", 80);
    lab
}

/// Runs a script on h1 with empty directories in the place of these, so that it leaves nothing on the machine.
fn apart(lab: &HostLab, hidden: &str, script: &str) -> Command {
    let script =
        format!("for path in {hidden}; do mount -t tmpfs lab $path; done; cd {:?}; {script}", lab.path(""));
    let mut command = lab.host("h1").command("timeout");
    command.args(["--signal", "KILL", "200", "unshare"]);
    command.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec", &script]);
    command
}

/// Makes podman's directories, and a root file system whose `/job` calls `db` in both families.
fn prepare_for_podman(lab: &HostLab) {
    ["plugins", "networks", "root/bin"]
        .into_iter()
        .for_each(|name| fs::create_dir_all(lab.path(name)).unwrap());
    fs::copy("/bin/busybox", lab.path("root/bin/busybox")).unwrap();
    // The controller tells h2 of the NIC a moment after h1.
    lab.write_file("root/job", "for to in 10.1.2.4 fd00:2::4; do busybox nc -w 20 $to 80 </dev/null; echo; done; busybox ip link show eth0");
}

#[test]
fn podman_attaches_a_container_to_a_nic_that_the_controller_then_places() {
    let lab = start_lab(Source::Controller, "");
    let h1 = lab.host("h1");
    prepare_for_podman(&lab);
    std::os::unix::fs::symlink(binary("southd"), lab.path("plugins/southd")).unwrap();
    let plugin = json!({"type": "southd", "runDir": h1.directory("run")});
    lab.write_file(
        "networks/red.conflist",
        json!({"cniVersion": "1.0.0", "name": "red", "plugins": [plugin]}).to_string(),
    );
    let (plugins, networks) = (lab.path("plugins"), lab.path("networks"));
    lab.write_file("containers.conf", format!("[network]\nnetwork_backend = 'cni'\ncni_plugin_dirs = [{plugins:?}]\nnetwork_config_dir = {networks:?}"));
    let script = "mount -t cgroup2 lab /sys/fs/cgroup; CONTAINERS_CONF=containers.conf podman --runtime crun --storage-driver vfs --cgroup-manager cgroupfs --events-backend none \
        run --rm --name new --network red --cgroups disabled --ulimit host --rootfs $PWD/root /bin/busybox sh /job";
    let said = Outcome::of(&mut apart(&lab, "/run /var/lib /dev/shm", script)).stdout();
    for words in ["db 10.1.1.9:", "db [fd00:1::9]:", "mtu 1450", "02:00:00:00:aa:09"] {
        assert!(said.contains(words), "{words}: {said}");
    }
    assert!(!h1.ip("link").contains("sdct"));

    // What podman does not call, or does not show.
    let container = lab.lab.namespace("container");
    let more = std::cell::RefCell::new(Value::Null);
    let call_with = |command: &str, arguments: &str, version: &str, wait: u8| {
        let mut plugin = h1.command(binary("southd"));
        plugin.envs([("CNI_COMMAND", command), ("CNI_CONTAINERID", "c1"), ("CNI_IFNAME", "net0")]);
        plugin.env("CNI_NETNS", container.file()).env("CNI_ARGS", format!("IgnoreUnknown=1;{arguments}"));
        let mut child =
            plugin.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut network = json!({"cniVersion": version, "name": "red", "type": "southd", "runDir": h1.directory("run"), "waitSeconds": wait});
        network.as_object_mut().unwrap().extend(more.borrow().as_object().cloned().unwrap_or_default());
        child.stdin.take().unwrap().write_all(network.to_string().as_bytes()).unwrap();
        let done = child.wait_with_output().unwrap();
        let result: Value = serde_json::from_slice(&done.stdout).unwrap_or_default();
        assert_eq!(done.status.success(), result["code"].is_null(), "{result}");
        result
    };
    let call = |command: &str, nic: &str, version: &str| {
        call_with(command, &format!("SOUTHD_NIC={nic}"), version, if nic == "new" { 30 } else { 0 })
    };
    for (nic, version, code, words) in [
        ("absent", "1.0.0", 11, "the goal has no valid NIC \\\"absent\\\""),
        ("web", "1.0.0", 11, "is in use"),
        ("a/b", "1.0.0", 7, "slash"),
        ("new", "9.0.0", 1, "none of"),
    ] {
        let result = call("ADD", nic, version);
        assert!(result["code"] == code && result.to_string().contains(words), "{result}");
        assert!(!h1.ip("link").contains("sdct"));
    }
    // The NIC `new` is free, and a pod must not get it by naming its namespace after it.
    let result = call_with("ADD", "K8S_POD_NAMESPACE=new;K8S_POD_NAME=new", "1.0.0", 0);
    assert!(result["msg"].as_str().unwrap().contains("no valid NIC \"new.new\""), "{result}");
    let result = call("ADD", "new", "0.4.0");
    assert_eq!(
        result["ips"][0],
        json!({"address": "10.1.1.9/24", "gateway": "10.1.1.1", "interface": 1, "version": "4"})
    );
    // It is ready when the call returns, so the first packet passes.
    assert!(container.reaches("10.1.1.4") && call("CHECK", "new", "0.4.0").is_null());
    assert_eq!(call("ADD", "new", "0.4.0")["code"], 100);
    container.ip("address delete 10.1.1.9/24 dev net0");
    assert!(call("CHECK", "new", "0.4.0")["msg"].as_str().unwrap().contains("lacks the NIC's address"));
    assert!(call("DEL", "new", "0.4.0").is_null() && call("DEL", "new", "0.4.0").is_null());
    assert!(
        !h1.ip("link").contains("sdct") && call("VERSION", "", "1.0.0")["supportedVersions"][3] == "1.0.0"
    );

    // CNI 1.1 collects the ports that the runtime has forgotten, each network its own.
    assert_eq!(call("ADD", "new", "1.1.0")["interfaces"][1]["mtu"], 1450);
    let known = json!({"cni.dev/valid-attachments": [{"containerID": "c1", "ifname": "net0"}]});
    for (input, stays) in
        [(known, true), (json!({"name": "blue"}), true), (json!({"cni.dev/valid-attachments": []}), false)]
    {
        more.replace(input);
        assert!(call("GC", "", "1.1.0").is_null());
        assert_eq!(h1.ip("link").contains("sdct"), stays);
    }
    assert!(call("STATUS", "", "1.1.0").is_null());
    h1.stop(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(call("STATUS", "", "1.1.0")["code"], 50);
}

#[test]
fn debian_13s_podman_attaches_a_container_through_netavark() {
    let lab = start_lab(Source::Files, "h1");
    let h1 = lab.host("h1");
    prepare_for_podman(&lab);
    let plugin = fs::read_to_string(source("packaging/southd/usr/libexec/netavark/southd")).unwrap();
    lab.write_file("plugins/southd", plugin.replace("/usr/bin/southd", binary("southd").to_str().unwrap()));
    let (plugins, networks) = (lab.path("plugins"), lab.path("networks"));
    lab.write_file(
        "containers.conf",
        format!("[network]\nnetavark_plugin_dirs = [{plugins:?}]\nnetwork_config_dir = {networks:?}"),
    );
    let script = format!(
        "mount -t cgroup2 lab /sys/fs/cgroup; chmod +x plugins/southd; {}; export CONTAINERS_CONF=$PWD/containers.conf PATH=/usr/sbin:/usr/bin
        podman='podman --runtime crun --storage-driver vfs --cgroup-manager cgroupfs --events-backend none'
        run=\"$podman run --rm --name new --network red --cgroups disabled --ulimit host\"
        if $podman network create --driver southd --subnet 10.0.0.0/24 red 2>&1; then exit 1; fi
        $podman network create --driver southd --opt run_dir={:?} red
        if $run --publish 80:80 --rootfs $PWD/root /bin/busybox true 2>&1; then exit 1; fi
        $run --rootfs $PWD/root /bin/busybox sh /job",
        switch_to_debian_13(),
        h1.directory("run"),
    );
    let said = Outcome::of(&mut apart(&lab, "/run /var/lib /dev/shm", &script)).stdout();
    for words in [
        "takes no --subnet",
        "--publish does not work",
        "db 10.1.1.9:",
        "db [fd00:1::9]:",
        "mtu 1450",
        "02:00:00:00:aa:09",
    ] {
        assert!(said.contains(words), "{words}: {said}");
    }
    assert!(!h1.ip("link").contains("sdct"));
}

const INIT: &str = "#!/bin/busybox sh
[ $# = 0 ] || { [ $1 != bound ] || { ip address add $ip/$mask dev eth0; ip link set eth0 mtu $mtu; ip route add default via $router; }; exit; }
/bin/busybox --install -s /bin
. /modules
ip link set eth0 up
udhcpc -n -q -t 20 -O mtu -s /init
echo \"I am $(: | nc -w 20 10.1.2.4 80)\"
ping -c 1 -s 1422 -w 20 10.1.2.4
poweroff -f
";

#[test]
fn a_libvirt_guest_gets_its_address_by_dhcp_and_reaches_a_vm_on_another_host() {
    let lab = start_lab(Source::Files, "h1");
    let (h1, cache) = (lab.host("h1"), guest_kernel());
    fs::create_dir(lab.path("initrd")).unwrap();
    lab.write_file("initrd/init", INIT);
    let mut initrd = Command::new(source("tests/initrd.sh"));
    Outcome::of(
        initrd
            .arg(&cache)
            .args([lab.path("initrd.cpio"), lab.path("initrd")])
            .args(["virtio_pci", "virtio_net"]),
    )
    .stdout();
    let kernel = cache
        .join("boot")
        .read_dir()
        .unwrap()
        .flatten()
        .find(|it| it.file_name().to_string_lossy().starts_with("vmlinuz"));
    let domain = format!(
        "<domain type='qemu'><name>new</name><memory unit='MiB'>192</memory>
          <os><type arch='x86_64'>hvm</type><kernel>{}</kernel><initrd>{}</initrd>
            <cmdline>console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests</cmdline></os>
          <features><acpi/></features><on_reboot>destroy</on_reboot>
          <devices>
            <interface type='ethernet'>
              <alias name='ua-southd-new'/><target dev='vm-new' managed='no'/>
              <mac address='02:00:00:00:aa:09'/><model type='virtio'/><driver name='qemu'/><rom enabled='no'/>
            </interface>
            <serial type='file'><source path='{}'/></serial><controller type='usb' model='none'/><memballoon model='none'/>
          </devices></domain>",
        kernel.unwrap().path().display(),
        lab.path("initrd.cpio").display(),
        lab.path("console.log").display(),
    );
    lab.write_file("domain.xml", &domain);
    lab.write_file("clone.xml", domain.replace("<name>new", "<name>clone"));
    let bandwidth = "<bandwidth><inbound average='2500'/><outbound average='5000'/></bandwidth><rom ";
    lab.write_file("limited.xml", domain.replace("<rom ", bandwidth).replace("console.log", "limited.log"));
    // A development kernel may lack some of libvirt's qdiscs and filters. Those that it has are enough to be in the way.
    lab.write_file("lenient-tc", format!("#!/bin/sh\n{:?} \"$@\" || true", lab.path("tc")));
    lab.write_file("wrong.xml", domain.replace("aa:09", "aa:08"));
    let hook = fs::read_to_string(source("packaging/southd/etc/libvirt/hooks/qemu.d/southd")).unwrap();
    let hook = hook.replace("/usr/bin/southd", binary("southd").to_str().unwrap());
    lab.write_file(
        "hook",
        hook.replace(" -- ", &format!(" --config /dev/null --run-dir {:?} -- ", h1.directory("run"))),
    );

    let script = "install -D hook /etc/libvirt/hooks/qemu.d/southd
        printf '%s\\n' 'user = \"root\"' 'group = \"root\"' 'security_driver = \"none\"' 'dynamic_ownership = 0' 'remember_owner = 0' \
            'cgroup_controllers = []' 'namespaces = []' 'stdio_handler = \"file\"' 'max_core = 0' >/etc/libvirt/qemu.conf
        echo 'auth_unix_rw = \"none\"' >/etc/libvirt/libvirtd.conf
        for file in passwd group; do
            sed 's/^root:\\(.*\\)/&\\nlibvirt-qemu:\\1/' /etc/$file >$file; mount --bind $file /etc/$file
        done
        cp /sbin/tc .; chmod +x lenient-tc; mount --bind lenient-tc /sbin/tc
        libvirtd 2>libvirtd.log &
        until [ -S /run/libvirt/libvirt-sock ]; do sleep 0.1; kill -0 $!; done
        export LIBVIRT_DEFAULT_URI=qemu:///system
        if virsh create wrong.xml 2>&1; then exit 1; fi
        virsh create --paused limited.xml
        for _ in $(seq 100); do tc class show dev southd-shaper | grep -q 40Mbit && break; sleep 0.2; done
        tc class show dev vm-new; tc class show dev southd-shaper; tc filter show dev vm-new ingress
        virsh destroy new
        virsh create --paused domain.xml
        if virsh create clone.xml 2>&1; then exit 1; fi
        ip link show vm-new
        virsh resume new
        while virsh list --name | grep -q new; do sleep 0.5; done";
    let said =
        Outcome::of(&mut apart(&lab, "/run /var/lib /var/log /var/cache /etc/libvirt", script)).stdout();
    assert!(
        said.contains("needs <mac address='02:00:00:00:aa:09'/>")
            && said.contains("in use by another VM")
            && said.contains("alias southd:new"),
        "{said}"
    );
    assert!(["ceil 20Mbit", "ceil 40Mbit", "from_port"].iter().all(|words| said.contains(words)), "{said}");
    let console = fs::read_to_string(lab.path("console.log")).unwrap();
    for words in ["lease of 10.1.1.9 obtained", "I am db 10.1.1.9:", "1430 bytes from 10.1.2.4"] {
        assert!(console.contains(words), "{words}: {console}");
    }
    assert!(!h1.ip("link").contains("vm-new") && ask(h1, "ports").stdout().contains("Absent"));
}
