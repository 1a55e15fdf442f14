<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A handset calls on demand and hangs up">
  <send retrans="500"><![CDATA[
      INVITE sip:crew@poc.example SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:caller[call_number]@poc.example>;tag=[pid]-[call_number]
      To: <sip:crew@poc.example>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:caller[call_number]@[local_ip]:[local_port]>;+g.poc.talkburst
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=audio 40000 RTP/AVP 96
      a=rtpmap:96 AMR/8000
      m=application 40002 udp TBCP
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <!-- A call counts only if the relay has put itself in the media path. -->
      <ereg regexp="c=IN IP4 192\.0\.2\.1[^0-9]" search_in="body" check_it="true" assign_to="relayed"/>
      <ereg regexp="m=audio [1-9].*m=application [1-9]" search_in="body" check_it="true" assign_to="relayed"/>
    </action>
  </recv>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [routes]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [routes]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 2 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
