<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Ann calls Bob, and waits for the server to end the call">
  <send retrans="500"><![CDATA[
    INVITE sip:bob@poc.example;session=1-1 SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: "Ann" <sip:ann@poc.example>;tag=[call_number]
    To: <sip:bob@poc.example>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:ann@[local_ip]:[local_port];transport=[transport]>;+g.poc.talkburst
    Max-Forwards: 70
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [rtp] RTP/AVP 8
    m=application [floor] udp TBCP
    a=fmtp:TBCP queuing=1; tb_priority=3; timestamp=1
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp=";session=1-1>;isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="seen"/>
      <ereg regexp="m=application [1-9][0-9]* udp TBCP" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: "Ann" <sip:ann@poc.example>;tag=[call_number]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
