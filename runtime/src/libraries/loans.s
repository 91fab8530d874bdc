// The stubs that stand in for imports which borrow, and the call that they share.
// The frame is the room for stack arguments, and above it a `Call`.

.pushsection .text.polytope_loans, "ax", @progbits
    .globl polytope_loan_stubs
    .hidden polytope_loan_stubs
    .type polytope_loan_stubs, @function
    .balign {stub_size}
polytope_loan_stubs:
    .cfi_startproc
    .set borrower, 0
    .rept {count}
    endbr64
    mov r11d, offset borrower
    jmp .Llend
    .balign {stub_size}, 0xcc
    .set borrower, borrower + 1
    .endr

.Llend:
    sub rsp, {frame} + 8
    .cfi_def_cfa_offset {frame} + 16
    mov [rsp + {borrower}], r11
    .set place, {registers}
    .irp register, rdi, rsi, rdx, rcx, r8, r9, rax
    mov [rsp + place], \register
    .set place, place + 8
    .endr
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7
    movups [rsp + {vectors} + 16 * \n], xmm\n
    .endr
    lea rdi, [rsp + {room}]
    mov rsi, rsp
    lea rdx, [rsp + {frame} + 8]
    call {prepare}

    mov r11, rax
    .set place, {registers}
    .irp register, rdi, rsi, rdx, rcx, r8, r9, rax
    mov \register, [rsp + place]
    .set place, place + 8
    .endr
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7
    movups xmm\n, [rsp + {vectors} + 16 * \n]
    .endr
    call r11

    mov [rsp + {registers}], rax
    mov [rsp + {registers} + 8], rdx
    movups [rsp + {vectors}], xmm0
    movups [rsp + {vectors} + 16], xmm1
    lea rdi, [rsp + {room}]
    call {finish}
    mov rax, [rsp + {registers}]
    mov rdx, [rsp + {registers} + 8]
    movups xmm0, [rsp + {vectors}]
    movups xmm1, [rsp + {vectors} + 16]
    add rsp, {frame} + 8
    .cfi_def_cfa_offset 8
    ret
    .cfi_endproc
    .size polytope_loan_stubs, . - polytope_loan_stubs
.popsection
