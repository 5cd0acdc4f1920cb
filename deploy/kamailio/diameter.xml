<?xml version="1.0" encoding="UTF-8"?>
<!-- Kamailio's Diameter node. It dials the application manager by name, so `localhost` stands for
     the name that you give as `origin_host` in [pam]. -->
<DiameterPeer FQDN="kamailio.ims.example.net" Realm="ims.example.net"
              Vendor_Id="10415" Product_Name="Kamailio"
              AcceptUnknownPeers="0" DropUnknownOnDisconnect="1"
              Tc="10" Workers="2" QueueLength="32" TransactionTimeout="5"
              SessionsHashSize="128" DefaultAuthSessionTimeout="86400" MaxAuthSessionTimeout="86400">
  <Peer FQDN="localhost" Realm="example.net" port="3868"/>
  <Auth id="16777236" vendor="10415"/>
  <SupportedVendor vendor="10415"/>
  <DefaultRoute FQDN="localhost" metric="10"/>
</DiameterPeer>
