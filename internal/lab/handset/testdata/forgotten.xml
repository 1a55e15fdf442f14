<recv request="INVITE"/>
{{template "open" "1800;refresher=uac"}}
<recv request="BYE"/>
{{template "reply" "481 Call/Transaction Does Not Exist"}}
