<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>southd</short>
  <description>Tunnels, BGP, BFD, heartbeats and IPsec of a southd host, MUX or gateway.</description>
  <port protocol="udp" port="4789"/>
  <port protocol="tcp" port="179"/>
  <port protocol="udp" port="3784"/>
  <port protocol="udp" port="7642-7644"/>
  <port protocol="udp" port="500"/>
  <port protocol="udp" port="4500"/>
  <protocol value="gre"/>
  <protocol value="esp"/>
</service>
