#include "textflag.h"

// func prefetch(s span)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ  s_start+0(FP), AX
	TESTQ AX, AX
	JZ    done
	MOVQ  s_size+8(FP), BX
	ADDQ  AX, BX
	ANDQ  $-64, AX

next:
	PREFETCHT0 (AX)
	ADDQ       $64, AX
	CMPQ       AX, BX
	JB         next

done:
	RET
