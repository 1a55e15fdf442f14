{{/* Pieces of the SIPp scenarios, in which SIPp is the edge and the test its media ports. */}}

{{define "echo"}}[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]{{end}}

{{define "reply"}}<send><![CDATA[
SIP/2.0 {{.}}
{{template "echo"}}
Content-Length: 0

]]></send>{{end}}

{{define "sdp"}}Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 127.0.0.1
s=-
c=IN IP4 127.0.0.1
t=0 0
m=audio 7000 RTP/AVP 0
m=application 7002 udp TBCP
a=fmtp:TBCP queuing=1; tb_priority=2; timestamp=1
{{end}}

{{define "note"}}<ereg regexp=".*" search_in="hdr" header="From:" assign_to="user"/>
<ereg regexp="sip:[^>]*" search_in="hdr" header="Contact:" assign_to="contact"/>{{end}}

{{define "open"}}<send retrans="500"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:];tag=edge
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:session@127.0.0.1:5060>;+g.poc.talkburst
Require: timer
Session-Expires: {{.}}
{{template "sdp"}}
]]></send>
<recv request="ACK"/>{{end}}

{{define "dialog"}}From: <sip:factory@poc.example>;tag=edge
To:[$user]
Call-ID: [call_id]
Contact: <sip:session@127.0.0.1:5060>
Max-Forwards: 70{{end}}

{{define "request"}}{{index . 0}} [$contact] SIP/2.0
Via: SIP/2.0/UDP 127.0.0.1:5060;branch=z9hG4bK-{{index . 1}}{{if eq (len .) 3}}{{index . 2}}{{end}}
CSeq: {{index . 1}} {{index . 0}}
{{template "dialog"}}{{end}}

{{define "confirm"}}<send><![CDATA[
{{template "request" (list "ACK" . "ack")}}
Content-Length: 0

]]></send>{{end}}

{{define "notify"}}<send retrans="500"><![CDATA[
{{template "request" (list "NOTIFY" (index . 0))}}
Event: refer{{index . 2}}
Subscription-State: terminated;reason=noresource
Content-Type: message/sipfrag
Content-Length: [len]

SIP/2.0 {{index . 1}}
]]></send>
<recv response="200"/>{{end}}

{{define "ring"}}<send retrans="500"><![CDATA[
{{template "request" (list "INVITE" .)}}
{{if eq . "3"}}Answer-Mode: Manual
{{end}}P-Asserted-Identity: "Bob" <sip:bob@poc.example>
{{template "sdp"}}
]]></send>
<recv response="180"/>{{end}}
