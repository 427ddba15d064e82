//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// LOOKUP maps each byte of Z0 through a table of 256 bytes held in t0 to t3.
// K1 marks the bytes from 128 up, K2 the others.
#define LOOKUP(t0, t1, t2, t3, out) \
	VMOVDQA64 Z0, out;         \
	VPERMI2B  t1, t0, K2, out; \
	VPERMI2B  t3, t2, K1, out

// WIDEN doubles the bytes that each word of sum covers, by adding the word that
// ends where its own bytes begin. That word is some dwords back, perhaps in the
// last block's sum, which is kept in last.
#define WIDEN(sum, last, dwords, bits) \
	VALIGND   $(16-dwords), last, sum, Z5; \
	VMOVDQA64 sum, last;                   \
	VPSLLW    $bits, Z5, Z5;               \
	VPADDW    Z5, sum, sum

// The low 16 bits of the gear hash are the sum of the last 16 table entries,
// each shifted by its distance. So a block of 64 bytes is hashed at once: as 32
// words that cover 2 bytes each, then 4, 8 and 16. That gives the hashes at odd
// positions, and one more step of the plain recurrence gives the even ones.
//
// func sieveAVX512(data []byte, tables *sieveTables) int
TEXT ·sieveAVX512(SB), NOSPLIT, $0-40
	MOVQ data_base+0(FP), SI
	MOVQ data_len+8(FP), CX
	MOVQ tables+24(FP), DX

	VMOVDQU64    (sieveTables_low+0)(DX), Z16
	VMOVDQU64    (sieveTables_low+64)(DX), Z17
	VMOVDQU64    (sieveTables_low+128)(DX), Z18
	VMOVDQU64    (sieveTables_low+192)(DX), Z19
	VMOVDQU64    (sieveTables_high+0)(DX), Z20
	VMOVDQU64    (sieveTables_high+64)(DX), Z21
	VMOVDQU64    (sieveTables_high+128)(DX), Z22
	VMOVDQU64    (sieveTables_high+192)(DX), Z23
	VMOVDQU64    sieveTables_previous(DX), Z24
	MOVL         $const_gearSieve, AX
	VPBROADCASTW AX, Z25
	MOVQ         $0xaaaaaaaaaaaaaaaa, AX
	KMOVQ        AX, K3                   // the high byte of each word
	MOVL         $0xffffff00, AX
	KMOVD        AX, K4                   // the words that count: at first, not the window

	// Z8 to Z11 carry the sums over 2, 4, 8 and 16 bytes into the next block.
	VPXORD Z8, Z8, Z8
	VPXORD Z9, Z9, Z9
	VPXORD Z10, Z10, Z10
	VPXORD Z11, Z11, Z11
	XORQ   DI, DI

block:
	CMPQ      CX, $64
	JLT       tail
	VMOVDQU64 (SI)(DI*1), Z0

hash:
	VPMOVB2M Z0, K1
	KNOTQ    K1, K2
	LOOKUP(Z16, Z17, Z18, Z19, Z1)
	LOOKUP(Z20, Z21, Z22, Z23, Z2)

	// Z3 and Z4 get the entries of the even and of the odd bytes.
	VPSLLW    $8, Z2, Z3
	VPBLENDMB Z3, Z1, K3, Z3
	VPSRLW    $8, Z1, Z4
	VPBLENDMB Z2, Z4, K3, Z4

	VPADDW    Z3, Z3, Z6
	VPADDW    Z4, Z6, Z6
	VPERMT2W  Z6, Z24, Z8
	VPSLLW    $2, Z8, Z5
	VMOVDQA64 Z6, Z8
	VPADDW    Z5, Z6, Z6
	WIDEN(Z6, Z9, 1, 4)
	WIDEN(Z6, Z10, 2, 8)

	VPERMT2W  Z6, Z24, Z11
	VPADDW    Z11, Z11, Z7
	VMOVDQA64 Z6, Z11
	VPADDW    Z3, Z7, Z7

	VPTESTNMW Z25, Z7, K4, K5
	VPTESTNMW Z25, Z6, K4, K6
	KORTESTD  K5, K6
	JNZ       found
	KXNORD    K3, K3, K4
	ADDQ      $64, DI
	SUBQ      $64, CX
	JGT       block
	JMP       done

tail:
	// Bytes beyond the end are not touched, and read as zero.
	MOVQ       $-1, AX
	BZHIQ      CX, AX, AX
	KMOVQ      AX, K7
	VMOVDQU8.Z (SI)(DI*1), K7, Z0
	JMP        hash

found:
	KMOVD   K5, AX
	KMOVD   K6, BX
	TZCNTL  AX, AX
	TZCNTL  BX, BX
	ADDQ    AX, AX
	LEAQ    1(BX)(BX*1), BX
	CMPQ    BX, AX
	CMOVQLT BX, AX
	ADDQ    AX, DI

done:
	MOVQ DI, ret+32(FP)
	VZEROUPPER
	RET

#define SPLAT(char, x, y) \
	MOVL         $char, AX; \
	VMOVD        AX, x;     \
	VPBROADCASTB x, y

// MATCH keeps those of 64 positions, marked in Y0 and Y1, that have the given
// letter at the given distance.
#define MATCH(distance, letter) \
	VPCMPEQB (distance)(SI)(DI*1), letter, Y2;    \
	VPCMPEQB (distance+32)(SI)(DI*1), letter, Y3; \
	VPAND    Y2, Y0, Y0;                          \
	VPAND    Y3, Y1, Y1

// func magicAVX2(data []byte) int
TEXT ·magicAVX2(SB), NOSPLIT, $0-32
	MOVQ data_base+0(FP), SI
	MOVQ data_len+8(FP), CX
	SUBQ $(64+4), CX           // the last block that can be read whole
	SPLAT('u', X8, Y8)
	SPLAT('s', X9, Y9)
	SPLAT('t', X10, Y10)
	SPLAT('a', X11, Y11)
	SPLAT('r', X12, Y12)
	MOVQ $-64, DI

block:
	ADDQ $64, DI
	CMPQ DI, CX
	JGT  done

	// Three letters rule out nearly every block, even of text.
	VPCMPEQB  (SI)(DI*1), Y8, Y0
	VPCMPEQB  32(SI)(DI*1), Y8, Y1
	MATCH(3, Y11)
	MATCH(4, Y12)
	VPOR      Y0, Y1, Y2
	VPMOVMSKB Y2, AX
	TESTL     AX, AX
	JZ        block

	MATCH(1, Y9)
	MATCH(2, Y10)
	VPMOVMSKB Y0, AX
	VPMOVMSKB Y1, BX
	SHLQ      $32, BX
	ORQ       BX, AX
	JZ        block
	BSFQ      AX, AX
	ADDQ      AX, DI

done:
	MOVQ DI, ret+24(FP)
	VZEROUPPER
	RET
