//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// Each vector holds one word of 16 tasks. Z0 to Z15 are BLAKE3's state, and Z16
// to Z31 the message block. Between blocks, Z8 to Z15 are free.

DATA iv<>+0(SB)/4, $0x6a09e667
DATA iv<>+4(SB)/4, $0xbb67ae85
DATA iv<>+8(SB)/4, $0x3c6ef372
DATA iv<>+12(SB)/4, $0xa54ff53a
GLOBL iv<>(SB), RODATA|NOPTR, $16

// The scratch memory at BX, which is aligned.
#define REMAINING 0   // each lane's bytes after this block
#define LENGTHS   64  // each lane's bytes in this block
#define RESULTS   128 // eight vectors: each lane's value after its last block

// ADD4, XOR4 and ROR4 do one step of four quarter-rounds.
#define ADD4(s0, s1, s2, s3, d0, d1, d2, d3) \
	VPADDD s0, d0, d0; VPADDD s1, d1, d1; VPADDD s2, d2, d2; VPADDD s3, d3, d3

#define XOR4(s0, s1, s2, s3, d0, d1, d2, d3) \
	VPXORD s0, d0, d0; VPXORD s1, d1, d1; VPXORD s2, d2, d2; VPXORD s3, d3, d3

#define ROR4(n, d0, d1, d2, d3) \
	VPRORD $n, d0, d0; VPRORD $n, d1, d1; VPRORD $n, d2, d2; VPRORD $n, d3, d3

// MIX is half of the function G, on four columns or diagonals. Their a is
// always Z0 to Z3.
#define MIX(b0, b1, b2, b3, c0, c1, c2, c3, d0, d1, d2, d3, m0, m1, m2, m3, rd, rb) \
	ADD4(m0, m1, m2, m3, Z0, Z1, Z2, Z3); \
	ADD4(b0, b1, b2, b3, Z0, Z1, Z2, Z3); \
	XOR4(Z0, Z1, Z2, Z3, d0, d1, d2, d3); \
	ROR4(rd, d0, d1, d2, d3);             \
	ADD4(d0, d1, d2, d3, c0, c1, c2, c3); \
	XOR4(c0, c1, c2, c3, b0, b1, b2, b3); \
	ROR4(rb, b0, b1, b2, b3)

#define ROUND(m0, m1, m2, m3, m4, m5, m6, m7, m8, m9, m10, m11, m12, m13, m14, m15) \
	MIX(Z4, Z5, Z6, Z7, Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15, m0, m2, m4, m6, 16, 12);    \
	MIX(Z4, Z5, Z6, Z7, Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15, m1, m3, m5, m7, 8, 7);      \
	MIX(Z5, Z6, Z7, Z4, Z10, Z11, Z8, Z9, Z15, Z12, Z13, Z14, m8, m10, m12, m14, 16, 12); \
	MIX(Z5, Z6, Z7, Z4, Z10, Z11, Z8, Z9, Z15, Z12, Z13, Z14, m9, m11, m13, m15, 8, 7)

// SWAP_WORDS transposes the 4x4 words in each 128-bit quarter of four vectors.
#define SWAP_WORDS(a, b, c, d) \
	VPUNPCKLDQ  b, a, Z8;   \
	VPUNPCKHDQ  b, a, Z9;   \
	VPUNPCKLDQ  d, c, Z10;  \
	VPUNPCKHDQ  d, c, Z11;  \
	VPUNPCKLQDQ Z10, Z8, a; \
	VPUNPCKHQDQ Z10, Z8, b; \
	VPUNPCKLQDQ Z11, Z9, c; \
	VPUNPCKHQDQ Z11, Z9, d

// SWAP_QUARTERS transposes the 4x4 quarters of four vectors.
#define SWAP_QUARTERS(a, b, c, d) \
	VSHUFI32X4 $0x44, b, a, Z8;   \
	VSHUFI32X4 $0xee, b, a, Z9;   \
	VSHUFI32X4 $0x44, d, c, Z10;  \
	VSHUFI32X4 $0xee, d, c, Z11;  \
	VSHUFI32X4 $0x88, Z10, Z8, a; \
	VSHUFI32X4 $0xdd, Z10, Z8, b; \
	VSHUFI32X4 $0x88, Z11, Z9, c; \
	VSHUFI32X4 $0xdd, Z11, Z9, d

// WHOLE loads a lane's block. The prefetch serves the next call, whose leaves
// mostly follow these.
#define WHOLE(lane, row) \
	MOVL       (lanes_in+4*lane)(DI), AX; \
	VMOVDQU32  (SI)(AX*1), row;           \
	PREFETCHT0 (const_laneCount*const_leafSize)(SI)(AX*1)

// PARTIAL loads what a lane has of a block, and zeros for the rest.
#define PARTIAL(lane, row) \
	MOVL       (LENGTHS+4*lane)(BX), AX;  \
	BZHIQ      AX, R9, AX;                \
	KMOVQ      AX, K3;                    \
	MOVL       (lanes_in+4*lane)(DI), AX; \
	VMOVDQU8.Z (SI)(AX*1), K3, row

// STORE writes the value of one lane, whose halves are in a quarter each.
#define STORE(lane, low, high) \
	MOVL          (lanes_out+4*(lane))(DI), AX;  \
	VEXTRACTI32X4 $((lane)/4), low, (DX)(AX*1); \
	VEXTRACTI32X4 $((lane)/4), high, 16(DX)(AX*1)

#define STORE4(lane, low, high) \
	STORE(lane, low, high); STORE(lane+4, low, high); STORE(lane+8, low, high); STORE(lane+12, low, high)

// func compressAVX512(l *lanes, in, values unsafe.Pointer)
TEXT ·compressAVX512(SB), 0, $704-24
	MOVQ l+0(FP), DI
	MOVQ in+8(FP), SI
	MOVQ values+16(FP), DX
	LEAQ 63(SP), BX
	ANDQ $-64, BX

	VPBROADCASTD (lanes_key+0)(DI), Z0
	VPBROADCASTD (lanes_key+4)(DI), Z1
	VPBROADCASTD (lanes_key+8)(DI), Z2
	VPBROADCASTD (lanes_key+12)(DI), Z3
	VPBROADCASTD (lanes_key+16)(DI), Z4
	VPBROADCASTD (lanes_key+20)(DI), Z5
	VPBROADCASTD (lanes_key+24)(DI), Z6
	VPBROADCASTD (lanes_key+28)(DI), Z7

	MOVL      lanes_firstFlags(DI), R8
	MOVQ      $-1, R9
	MOVL      $const_blockSize, R10
	VMOVDQU32 lanes_length(DI), Z12
	KXNORW    K0, K0, K1               // the lanes that have this block

block:
	// From the bytes left, in Z12, follow the block's length and flags: Z14, Z15.
	VPBROADCASTD R10, Z8
	VPXORD       Z13, Z13, Z13
	VPMINSD      Z8, Z12, Z14
	VPMAXSD      Z13, Z14, Z14
	VPCMPD       $2, Z8, Z12, K2                  // at most a block is left
	VPBROADCASTD R8, Z15
	VPORD        lanes_lastFlags(DI), Z15, K2, Z15
	VPCMPD       $1, Z8, Z12, K3                  // less than a block is left
	VPSUBD       Z8, Z12, Z12
	VMOVDQA32    Z12, REMAINING(BX)
	VPCMPD       $6, Z13, Z12, K4                 // another block follows
	KORTESTW     K3, K3
	JNZ          partial

	WHOLE(0, Z16); WHOLE(1, Z17); WHOLE(2, Z18); WHOLE(3, Z19)
	WHOLE(4, Z20); WHOLE(5, Z21); WHOLE(6, Z22); WHOLE(7, Z23)
	WHOLE(8, Z24); WHOLE(9, Z25); WHOLE(10, Z26); WHOLE(11, Z27)
	WHOLE(12, Z28); WHOLE(13, Z29); WHOLE(14, Z30); WHOLE(15, Z31)

compress:
	SWAP_WORDS(Z16, Z17, Z18, Z19)
	SWAP_WORDS(Z20, Z21, Z22, Z23)
	SWAP_WORDS(Z24, Z25, Z26, Z27)
	SWAP_WORDS(Z28, Z29, Z30, Z31)
	SWAP_QUARTERS(Z16, Z20, Z24, Z28)
	SWAP_QUARTERS(Z17, Z21, Z25, Z29)
	SWAP_QUARTERS(Z18, Z22, Z26, Z30)
	SWAP_QUARTERS(Z19, Z23, Z27, Z31)

	VPBROADCASTD iv<>+0(SB), Z8
	VPBROADCASTD iv<>+4(SB), Z9
	VPBROADCASTD iv<>+8(SB), Z10
	VPBROADCASTD iv<>+12(SB), Z11
	VMOVDQU32    lanes_counter(DI), Z12

	ROUND(Z16, Z17, Z18, Z19, Z20, Z21, Z22, Z23, Z24, Z25, Z26, Z27, Z28, Z29, Z30, Z31)
	ROUND(Z18, Z22, Z19, Z26, Z23, Z16, Z20, Z29, Z17, Z27, Z28, Z21, Z25, Z30, Z31, Z24)
	ROUND(Z19, Z20, Z26, Z28, Z29, Z18, Z23, Z30, Z22, Z21, Z25, Z16, Z27, Z31, Z24, Z17)
	ROUND(Z26, Z23, Z28, Z25, Z30, Z19, Z29, Z31, Z20, Z16, Z27, Z18, Z21, Z24, Z17, Z22)
	ROUND(Z28, Z29, Z25, Z27, Z31, Z26, Z30, Z24, Z23, Z18, Z21, Z19, Z16, Z17, Z22, Z20)
	ROUND(Z25, Z30, Z27, Z21, Z24, Z28, Z31, Z17, Z29, Z19, Z16, Z26, Z18, Z22, Z20, Z23)
	ROUND(Z27, Z31, Z21, Z16, Z17, Z25, Z24, Z22, Z30, Z26, Z18, Z28, Z19, Z20, Z23, Z29)

	XOR4(Z8, Z9, Z10, Z11, Z0, Z1, Z2, Z3)
	XOR4(Z12, Z13, Z14, Z15, Z4, Z5, Z6, Z7)

	// Lanes that have ended run on, so save the values of those that end here.
	KANDW    K1, K2, K2
	KORTESTW K2, K2
	JZ       next
	VMOVDQA32 Z0, K2, (RESULTS+0*64)(BX)
	VMOVDQA32 Z1, K2, (RESULTS+1*64)(BX)
	VMOVDQA32 Z2, K2, (RESULTS+2*64)(BX)
	VMOVDQA32 Z3, K2, (RESULTS+3*64)(BX)
	VMOVDQA32 Z4, K2, (RESULTS+4*64)(BX)
	VMOVDQA32 Z5, K2, (RESULTS+5*64)(BX)
	VMOVDQA32 Z6, K2, (RESULTS+6*64)(BX)
	VMOVDQA32 Z7, K2, (RESULTS+7*64)(BX)

next:
	ADDQ      $const_blockSize, SI
	MOVL      lanes_flags(DI), R8
	VMOVDQA32 REMAINING(BX), Z12
	KMOVW     K4, K1
	KORTESTW  K1, K1
	JNZ       block

	VMOVDQA32 (RESULTS+0*64)(BX), Z0
	VMOVDQA32 (RESULTS+1*64)(BX), Z1
	VMOVDQA32 (RESULTS+2*64)(BX), Z2
	VMOVDQA32 (RESULTS+3*64)(BX), Z3
	VMOVDQA32 (RESULTS+4*64)(BX), Z4
	VMOVDQA32 (RESULTS+5*64)(BX), Z5
	VMOVDQA32 (RESULTS+6*64)(BX), Z6
	VMOVDQA32 (RESULTS+7*64)(BX), Z7
	SWAP_WORDS(Z0, Z1, Z2, Z3)
	SWAP_WORDS(Z4, Z5, Z6, Z7)
	STORE4(0, Z0, Z4)
	STORE4(1, Z1, Z5)
	STORE4(2, Z2, Z6)
	STORE4(3, Z3, Z7)
	VZEROUPPER
	RET

partial:
	VMOVDQA32 Z14, LENGTHS(BX)
	PARTIAL(0, Z16); PARTIAL(1, Z17); PARTIAL(2, Z18); PARTIAL(3, Z19)
	PARTIAL(4, Z20); PARTIAL(5, Z21); PARTIAL(6, Z22); PARTIAL(7, Z23)
	PARTIAL(8, Z24); PARTIAL(9, Z25); PARTIAL(10, Z26); PARTIAL(11, Z27)
	PARTIAL(12, Z28); PARTIAL(13, Z29); PARTIAL(14, Z30); PARTIAL(15, Z31)
	JMP compress
