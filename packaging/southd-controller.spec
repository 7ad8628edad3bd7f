# build-rpm.sh prepares the files, and defines the macros that begin with southd_.
Name: southd-controller
Version: %{southd_version}
Release: 1%{?dist}
Summary: Controller for southd's virtual networks
License: MIT OR Apache-2.0
Requires(post): /usr/sbin/useradd

%description
southd gives Linux hosts virtual networks, firewalls, load balancers and VPN
gateways. This package has the controller, which serves the REST API and sends
each agent its part of the goal.

%install
cp -a %{southd_work}/tree/. %{buildroot}/

%files -f %{southd_work}/files
%dir /etc/southd
%dir /usr/share/%{name}
%dir /usr/share/licenses/%{name}

%post
getent passwd southd-controller >/dev/null ||
    useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin southd-controller
# `pki init` gives its files to this directory's owner, but for the authority's key.
[ -e /etc/southd/pki ] || install -d -m 700 -o southd-controller -g southd-controller /etc/southd/pki
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    [ "$1" = 1 ] || systemctl try-restart southd-controller.service || :
fi

%preun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl disable --now southd-controller.service || :
fi

%postun
[ ! -d /run/systemd/system ] || systemctl daemon-reload || :
