<recv request="INVITE"/>
{{template "open" "1800;refresher=uac"}}
<recv request="BYE"/>
{{template "reply" "200 OK"}}
