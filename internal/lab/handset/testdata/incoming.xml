<recv request="PUBLISH" optional="true" next="publish"><action>
  {{has `Event: poc-settings`}}
  {{has `answer-mode>manual|Expires: 0.*SIP-If-Match: e1`}}
</action></recv>
<recv request="INVITE"><action>{{template "note"}}</action></recv>
{{template "open" "1800;refresher=uas"}}

<send retrans="500"><![CDATA[
{{template "request" (list "UPDATE" "1")}}
Supported: timer
Session-Expires: 1800;refresher=uac
Content-Length: 0

]]></send>
<recv response="200"><action>{{has `Session-Expires: 1800;refresher=uac`}}</action></recv>

<send retrans="500"><![CDATA[
{{template "request" (list "OPTIONS" "2")}}
Content-Length: 0

]]></send>
<recv response="200"/>

{{template "ring" "3"}}
<send><![CDATA[
{{template "request" (list "CANCEL" "3")}}
Content-Length: 0

]]></send>
<recv response="200"/>
<recv response="487"/>
<send><![CDATA[
{{template "request" (list "ACK" "3")}}
Content-Length: 0

]]></send>

{{template "ring" "4"}}
<recv response="603"/>
<send><![CDATA[
{{template "request" (list "ACK" "4")}}
Content-Length: 0

]]></send>

{{template "ring" "5"}}
<recv response="200"><action>{{has `m=audio [1-9]`}}</action></recv>
{{template "confirm" "5"}}

<send retrans="500"><![CDATA[
{{template "request" (list "INVITE" "6")}}
x: 1800;refresher=uac
{{template "sdp"}}m=video 7004 RTP/AVP 34
]]></send>
<recv response="200"><action>
  {{has `Session-Expires: 1800;refresher=uac`}}
  {{has `m=audio [0-9]+ RTP/AVP 0.*m=application [1-9].*m=video 0 `}}
</action></recv>
{{template "confirm" "6"}}

<send retrans="500"><![CDATA[
{{template "request" (list "BYE" "7")}}
Content-Length: 0

]]></send>
<recv response="200" next="end"/>

<label id="publish"/>
<send><![CDATA[
SIP/2.0 200 OK
{{template "echo"}}
SIP-ETag: e1
Expires: 600
Content-Length: 0

]]></send>
<label id="end"/>
