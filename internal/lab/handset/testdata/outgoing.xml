<recv request="INVITE"><action>
  {{has `^INVITE sip:factory@poc.example SIP/2.0`}}
  {{has `Contact: [^;]*;[+]g.poc.talkburst`}}
  {{has `Accept-Contact: [*];[+]g.poc.talkburst;require;explicit`}}
  {{has `User-Agent: PoC-client/OMA1.0`}}
  {{has `m=audio [0-9]+ RTP/AVP 8 0`}}
  {{has `m=application [0-9]+ udp TBCP`}}
  {{has `a=fmtp:TBCP queuing=1;tb_priority=2;timestamp=1;poc_sess_priority=1;poc_lock=0`}}
</action></recv>
<send><![CDATA[
SIP/2.0 401 Unauthorized
{{template "echo"}}
WWW-Authenticate: Digest realm="poc.example", nonce="47ebe028", algorithm=MD5
Content-Length: 0

]]></send>
<recv request="ACK"/>
<recv request="INVITE"><action>
  {{template "note"}}
  {{has `CSeq: 2 INVITE`}}
  <verifyauth assign_to="proven" username="ann" password="open sesame"/>
</action></recv>
<nop test="proven" next="proven"/>
{{template "reply" "403 Forbidden"}}
<recv request="ACK"/>
<label id="proven"/>
{{template "open" "1800;refresher=uac"}}

<recv request="REFER"><action>
  {{has `^REFER sip:session@127.0.0.1:5060 SIP/2.0`}}
  {{has `Refer-To: .sip:bob@poc.example>`}}
</action></recv>
{{template "reply" "202 Accepted"}}
{{template "notify" (list "1" "200 OK" "")}}
<recv request="REFER"><action>
  {{has `Refer-To: .sip:s@c;method=BYE>`}}
  {{has `Refer-Sub: false`}}
</action></recv>
{{template "reply" "202 Accepted"}}

<recv request="REFER"><action>
  {{has `Refer-To: .cid:`}}
  {{has `Require: multiple-refer`}}
  {{has `Content-Disposition: recipient-list`}}
  {{has `uri=.sip:bob@poc.example.*uri=.tel:[+]15550100`}}
</action></recv>
{{template "reply" "202 Accepted"}}
{{template "notify" (list "2" "500 Of An Earlier REFER" ";id=3")}}
{{template "notify" (list "3" "486 Busy Here" ";id=5")}}

<recv request="REFER"><action>{{has `Refer-To: .sip:lobby@poc.example;session=chat>`}}</action></recv>
<send><![CDATA[
SIP/2.0 403 Forbidden
{{template "echo"}}
Warning: 399 edge "members only"
Content-Length: 0

]]></send>

<recv request="INVITE"/>
{{template "reply" "491 Request Pending"}}
<recv request="ACK"/>
<recv request="INVITE"><action>
  {{has `o=- [0-9]+ 2 IN`}}
  {{has `poc_sess_priority=0;poc_lock=1`}}
</action></recv>
<send retrans="500"><![CDATA[
SIP/2.0 200 OK
{{template "echo"}}
{{template "sdp"}}
]]></send>
<recv request="ACK"/>

<recv request="BYE"/>
{{template "reply" "200 OK"}}
