<recv request="INVITE"/>
{{template "open" "2;refresher=uac"}}
<recv request="INVITE"><action>{{has `o=- [0-9]+ 1 IN`}}</action></recv>
{{template "reply" "481 Call/Transaction Does Not Exist"}}
<recv request="ACK"/>
<recv request="BYE"/>
{{template "reply" "481 Call/Transaction Does Not Exist"}}
