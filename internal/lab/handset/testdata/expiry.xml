<recv request="INVITE"/>
{{template "open" "1;refresher=uas"}}
<recv request="BYE"/>
{{template "reply" "200 OK"}}
