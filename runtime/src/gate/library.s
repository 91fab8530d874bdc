// The quick way into a partition's library, for a caller with the default rights. At such a call
// the ABI leaves r10 and r11 free, and afterwards all but the results and the preserved registers.

.pushsection .text.polytope_gate, "ax", @progbits

// Takes the gate's record in r11, as polytope_enter_keys does, to which it leaves other callers.
.macro LIBRARY_GATE partition
    .balign 64
polytope_library_gate_\partition:
    .cfi_startproc
    .cfi_personality 0x1b, {same_stack_personality}
    mov [rsp + FRAME_RAX - FRAME_RETURN], rax
    mov [rsp + FRAME_RCX - FRAME_RETURN], rcx
    mov r10, rdx
    xor ecx, ecx
    rdpkru
    cmp eax, [rip + {library_rights} + 8 * \partition]
    jne 2f

    // The record's key is the address above the slot, which no other gate uses in this bucket.
    mov rax, fs:[{local} + {records}]
    test rax, rax
    jz 2f
    mov edx, esp
    and edx, {bucket_mask}
    lea rax, [rax + 4 * rdx]
    cmp [rax], rcx
    jne 1f
3:  .cfi_remember_state
    lea rdx, [rsp + 8]
    mov [rax], rdx
    mov [rax + {record_rbx}], rbx
    pop qword ptr [rax + {record_return}]
    .cfi_def_cfa_offset 0
    mov rbx, rax
    .cfi_escape 0x10, 16, 2, 0x73, {record_return}
    .cfi_escape 0x10, 3, 2, 0x73, {record_rbx}
    xor edx, edx
4:  mov eax, [rip + {library_rights} + 8 * \partition + 4]
    wrpkru
    cmp eax, [rip + {library_rights} + 8 * \partition + 4]
    jne 4b
    movsxd rax, dword ptr [r11]
    add r11, rax
    mov rax, [rsp + FRAME_RAX - FRAME_SIZE]
    mov rcx, [rsp + FRAME_RCX - FRAME_SIZE]
    mov rdx, r10
    notrack call r11

    mov r10, rax
    mov r11, rdx
    xor ecx, ecx
    // The library may have changed keys of its own.
5:  rdpkru
    or eax, [rip + {mask}]
    xor eax, [rip + {cleared}]
    wrpkru
    not eax
    and eax, [rip + {mask}]
    cmp eax, [rip + {cleared}]
    jne 5b
    mov rax, r10
    mov rdx, r11
    push qword ptr [rbx + {record_return}]
    .cfi_def_cfa_offset 8
    .cfi_offset rip, -8
    mov r11, rbx
    mov rbx, [r11 + {record_rbx}]
    .cfi_restore rbx
    mov [r11], rcx
    cmp fs:[{local} + {pending_exception}], rcx
    jne {throw}
    ret
    .cfi_restore_state

    // A call that longjmp left is over if this one has its slot.
1:  lea rdx, [rsp + 8]
    cmp [rax], rdx
    je 3b
2:  mov rax, [rsp + FRAME_RAX - FRAME_RETURN]
    mov rdx, r10
    mov rcx, [rsp + FRAME_RCX - FRAME_RETURN]
    jmp polytope_enter_keys
    .cfi_endproc
.endm

    .irp partition, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13
    LIBRARY_GATE \partition
    .endr

.popsection

// Each gate's distance from this table.
.pushsection .rodata.polytope_gate, "a", @progbits
    .balign 4
    .globl polytope_library_gates
    .hidden polytope_library_gates
polytope_library_gates:
    .irp partition, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13
    .long polytope_library_gate_\partition - polytope_library_gates
    .endr
.popsection
