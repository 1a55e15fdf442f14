<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Bob rings, answers, and waits for the server to end the call">
  <recv request="INVITE">
    <action>
      <ereg regexp="^INVITE sip:bob@poc.example SIP" search_in="msg" check_it="true" assign_to="seen"/>
      <ereg regexp="sip:ann@poc.example" search_in="hdr" header="Referred-By:" check_it="true" assign_to="seen"/>
      <ereg regexp="m=audio [0-9]*[02468] RTP/AVP 8" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [last_Via:]
    [last_From:]
    [last_To:];tag=[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:bob@[local_ip]:[local_port];transport=[transport]>
    P-Asserted-Identity: "Bob" <sip:bob@poc.example>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [rtp] RTP/AVP 8
    m=application [floor] udp TBCP
    a=fmtp:TBCP queuing=1; tb_priority=3
  ]]></send>
  <recv request="ACK"/>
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
