# build-rpm.sh prepares the files, and defines the macros that begin with southd_.
Name: southd
Version: %{southd_version}
Release: 1%{?dist}
Summary: Agent for virtual networks, load balancers and VPN gateways
License: MIT OR Apache-2.0

%description
southd gives Linux hosts virtual networks, firewalls, load balancers and VPN
gateways. This package has the agent for hosts, load-balancer MUXes and
gateways, its plugins for container runtimes, and a hook for libvirt.

%install
cp -a %{southd_work}/tree/. %{buildroot}/

%files -f %{southd_work}/files
%dir /etc/southd
%dir /usr/share/%{name}
%dir /usr/share/licenses/%{name}
%dir /usr/share/southd/firewall

%post
# A new agent has no settings, so it is neither enabled nor started. One that runs is replaced, and forwarding goes on.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    [ "$1" = 1 ] || systemctl try-restart southd.service || :
    # libvirt looks for hooks only when it starts or reloads.
    [ "$1" != 1 ] || systemctl try-reload-or-restart libvirtd.service virtqemud.service 2>/dev/null || :
fi

%preun
if [ "$1" = 0 ]; then
    # Routers would take a MUX that just stops for one that restarts, and go on sending to it.
    southd drain >/dev/null 2>&1 || :
    [ ! -d /run/systemd/system ] || systemctl disable --now southd.service || :
    southd cleanup --keep-state || southd cleanup --keep-state --config /dev/null ||
        echo "southd: parts of its data path stay until the next boot" >&2
fi

%postun
[ ! -d /run/systemd/system ] || systemctl daemon-reload || :
